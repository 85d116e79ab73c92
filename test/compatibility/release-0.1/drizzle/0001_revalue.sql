UPDATE "orders" SET "cents" = "cents" * 100;
--> statement-breakpoint
UPDATE "reference"."currencies" SET "revaluations" = "revaluations" + 1;
