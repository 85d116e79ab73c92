ALTER TABLE "notes" ENABLE ROW LEVEL SECURITY;--> statement-breakpoint
ALTER TABLE "notes" ADD COLUMN "tenant_id" text DEFAULT nullif(current_setting('tenantry.tenant_id', true), '') NOT NULL;--> statement-breakpoint
ALTER TABLE "notes" ADD CONSTRAINT "notes_of_tenant" UNIQUE("tenant_id","id");--> statement-breakpoint
CREATE POLICY "tenant_isolation" ON "notes" AS PERMISSIVE FOR ALL TO public USING (tenant_id = nullif(current_setting('tenantry.tenant_id', true), '')) WITH CHECK (tenant_id = nullif(current_setting('tenantry.tenant_id', true), ''));