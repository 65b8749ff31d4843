-- A stage's folder appears whole or not at all, so a manifest proves that its stage is done.

CREATE MACRO latest_manifests(stage_pattern) AS TABLE
SELECT
    * EXCLUDE (filename, content),
    CASE WHEN json_valid(content) THEN content::JSON ELSE error(filename || ' is damaged') END AS manifest
FROM (
    SELECT unnest(attempt_of(filename)), filename, content
    FROM read_text(run_patterns(NULL, stage_pattern, 'manifest.json'))
)
QUALIFY attempt = max(attempt) OVER (PARTITION BY community, day, version, stage);

-- The same without opening a file.
CREATE MACRO latest_attempts(version_wanted, stage_pattern) AS TABLE
SELECT * REPLACE (max(attempt) AS attempt)
FROM (SELECT unnest(attempt_of(file)) FROM glob(run_patterns(version_wanted, stage_pattern, 'manifest.json')))
GROUP BY ALL;

-- A row for each finished stage of a version.
CREATE VIEW stages AS
SELECT
    * EXCLUDE (manifest),
    manifest ->> 'summary' AS summary,
    (manifest -> 'alerts')::VARCHAR[] AS alerts,
    (manifest ->> 'finished_at')::TIMESTAMPTZ AS finished_at,
    (manifest ->> 'seconds')::DOUBLE AS seconds,
    manifest
FROM latest_manifests('*');

-- A stage whose last try failed. Its row goes when a later try succeeds.
CREATE VIEW failures AS
SELECT
    community_of(filename) AS community,
    folder_value(filename, 'day')::DATE AS day,
    folder_value(filename, 'version')::INTEGER AS version,
    folder_value(filename, 'stage') AS stage,
    content ->> 'cause' AS cause,
    (content ->> 'failed_at')::TIMESTAMPTZ AS failed_at
FROM read_text(stage_patterns(NULL, '*', 'failure.json'))
WHERE json_valid(content);

-- A row for each version. `kind` is NULL until the bid is published. `saving_eur` is against the homes left alone, plus
-- `stored_eur`, the value of the extra energy in storage.
CREATE VIEW runs AS
WITH
    begun AS (
        SELECT community, day, version, unnest(from_json(manifest, '{
            "run_id": "VARCHAR", "what_if": "BOOLEAN", "synthetic": "BOOLEAN", "finished_at": "TIMESTAMPTZ",
            "known_at": "TIMESTAMPTZ", "gate": "TIMESTAMPTZ", "config": "JSON"
        }'))
        FROM latest_manifests('begin')
    ),
    published AS (
        SELECT community, day, version, unnest(from_json(manifest, '{
            "kind": "VARCHAR", "published_at": "TIMESTAMPTZ", "fallback": "BOOLEAN"
        }'))
        FROM latest_manifests('publish')
    ),
    forecast AS (
        SELECT community, day, version, (manifest ->> 'weather_undated')::BOOLEAN AS weather_undated
        FROM latest_manifests('forecast_pv')
    ),
    settled AS (
        SELECT community, day, version, true AS settled, unnest(from_json(manifest, '{
            "cost_eur": "DOUBLE", "baseline_cost_eur": "DOUBLE", "unserved_kwh": "DOUBLE",
            "alone_cost_eur": "DOUBLE", "stored_eur": "DOUBLE",
            "simulated": "BOOLEAN", "provisional": "BOOLEAN", "stale": "BOOLEAN"
        }'))
        FROM latest_manifests('settle')
    ),
    closing AS (SELECT community, day, version, true AS closed FROM latest_attempts(NULL, 'close'))
SELECT
    * EXCLUDE (config) REPLACE (coalesce(settled.settled, false) AS settled, coalesce(closed, false) AS closed)
    RENAME (finished_at AS begun_at),
    -- A day that release 0.2.0 settled has only its baseline, until it is settled again.
    coalesce(alone_cost_eur + stored_eur, baseline_cost_eur) - cost_eur AS saving_eur,
    cost_eur IS NOT NULL AND alone_cost_eur IS NULL AS older_baseline,
    config ->> 'timezone' AS timezone,
    config
FROM begun
LEFT JOIN forecast USING (community, day, version)
LEFT JOIN published USING (community, day, version)
LEFT JOIN settled USING (community, day, version)
LEFT JOIN closing USING (community, day, version);
