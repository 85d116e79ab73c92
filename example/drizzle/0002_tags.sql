CREATE TABLE "tags" (
	"tenant_id" text DEFAULT nullif(current_setting('tenantry.tenant_id', true), '') NOT NULL,
	"note_id" integer NOT NULL,
	"name" text NOT NULL,
	CONSTRAINT "tags_once_per_note" PRIMARY KEY("tenant_id","note_id","name")
);
--> statement-breakpoint
ALTER TABLE "tags" ENABLE ROW LEVEL SECURITY;--> statement-breakpoint
ALTER TABLE "tags" ADD CONSTRAINT "tags_tenant_id_note_id_notes_tenant_id_id_fk" FOREIGN KEY ("tenant_id","note_id") REFERENCES "public"."notes"("tenant_id","id") ON DELETE cascade ON UPDATE no action;--> statement-breakpoint
CREATE POLICY "tenant_isolation" ON "tags" AS PERMISSIVE FOR ALL TO public USING (tenant_id = nullif(current_setting('tenantry.tenant_id', true), '')) WITH CHECK (tenant_id = nullif(current_setting('tenantry.tenant_id', true), ''));