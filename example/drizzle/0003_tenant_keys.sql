ALTER TABLE "tags" DROP CONSTRAINT "tags_tenant_id_note_id_notes_tenant_id_id_fk";--> statement-breakpoint
ALTER TABLE "notes" DROP CONSTRAINT "notes_of_tenant";--> statement-breakpoint
ALTER TABLE "notes" DROP CONSTRAINT "notes_pkey";--> statement-breakpoint
ALTER TABLE "notes" ADD CONSTRAINT "notes_by_tenant" PRIMARY KEY("tenant_id","id");--> statement-breakpoint
ALTER TABLE "tags" ADD CONSTRAINT "tags_tenant_id_note_id_notes_tenant_id_id_fk" FOREIGN KEY ("tenant_id","note_id") REFERENCES "public"."notes"("tenant_id","id") ON DELETE cascade ON UPDATE no action;
