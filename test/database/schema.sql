CREATE TYPE "mood" AS ENUM('calm', 'cross, "very"');
CREATE TABLE "notes" (
	"id" serial PRIMARY KEY NOT NULL,
	"text" text NOT NULL,
	"tenant_id" text DEFAULT nullif(current_setting('tenantry.tenant_id', true), '') NOT NULL
);

ALTER TABLE "notes" ENABLE ROW LEVEL SECURITY;
CREATE TABLE "samples" (
	"note_id" integer,
	"at" timestamp with time zone,
	"local" timestamp,
	"day" date,
	"document" jsonb,
	"loose" json,
	"price" numeric,
	"big" bigint,
	"bytes" "bytea",
	"mood" "mood",
	"moods" "mood"[],
	"times" timestamp with time zone[],
	"prices" numeric[],
	"bigs" bigint[],
	"documents" jsonb[],
	"tenant_id" text DEFAULT nullif(current_setting('tenantry.tenant_id', true), '') NOT NULL
);

ALTER TABLE "samples" ENABLE ROW LEVEL SECURITY;
CREATE POLICY "tenant_isolation" ON "notes" AS PERMISSIVE FOR ALL TO public USING (tenant_id = nullif(current_setting('tenantry.tenant_id', true), '')) WITH CHECK (tenant_id = nullif(current_setting('tenantry.tenant_id', true), ''));
CREATE POLICY "tenant_isolation" ON "samples" AS PERMISSIVE FOR ALL TO public USING (tenant_id = nullif(current_setting('tenantry.tenant_id', true), '')) WITH CHECK (tenant_id = nullif(current_setting('tenantry.tenant_id', true), ''));
