CREATE SCHEMA "reference";
--> statement-breakpoint
CREATE TABLE "reference"."currencies" ("code" text PRIMARY KEY NOT NULL, "revaluations" integer DEFAULT 0 NOT NULL);
--> statement-breakpoint
INSERT INTO "reference"."currencies" ("code") VALUES ('EUR');
--> statement-breakpoint
CREATE TYPE "public"."stage" AS ENUM('open', 'paid');
--> statement-breakpoint
CREATE TABLE "orders" (
	"id" serial PRIMARY KEY NOT NULL,
	"tenant_id" text DEFAULT nullif(current_setting('tenantry.tenant_id', true), '') NOT NULL,
	"item" text NOT NULL,
	"cents" integer NOT NULL,
	"stage" "stage" DEFAULT 'open' NOT NULL,
	"placed_at" timestamp with time zone,
	"extra" jsonb
);
--> statement-breakpoint
ALTER TABLE "orders" ENABLE ROW LEVEL SECURITY;
--> statement-breakpoint
CREATE POLICY "tenant_isolation" ON "orders" AS PERMISSIVE FOR ALL TO public USING (tenant_id = nullif(current_setting('tenantry.tenant_id', true), '')) WITH CHECK (tenant_id = nullif(current_setting('tenantry.tenant_id', true), ''));
