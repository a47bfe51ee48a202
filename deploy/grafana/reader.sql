-- The role that Grafana connects as. Run this after the cloud's first start; running it again changes nothing.
DO $$ BEGIN
  CREATE ROLE grafana LOGIN;
EXCEPTION WHEN duplicate_object THEN NULL;
END $$;
GRANT SELECT ON packs, cycles, health, history, alerts TO grafana;
ALTER ROLE grafana SET statement_timeout = '30s';
