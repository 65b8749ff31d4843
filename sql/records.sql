-- The version that counts for each day. A closed one always does. Otherwise the last live bid does.
-- Without a live bid, the newest settled replay counts, or else the newest replay.
-- Archive.record in hems_tasks/store/runs.py states the same rule.

CREATE MACRO record_rank(kind, published_at, settled, version) AS CASE kind
    WHEN 'live' THEN [2, epoch_us(published_at), version]
    WHEN 'replay' THEN [settled::INTEGER, 0, version]
END;

CREATE VIEW records AS
WITH published AS (
    SELECT community, day, version, manifest ->> 'kind' AS kind, (manifest ->> 'published_at')::TIMESTAMPTZ AS published_at
    FROM latest_manifests('publish')
)
SELECT community, day, arg_max(
    version, if(closing.attempt IS NULL, record_rank(kind, published_at, settling.attempt IS NOT NULL, version), [3])
) AS version
FROM published
LEFT JOIN latest_attempts(NULL, 'settle') AS settling USING (community, day, version)
LEFT JOIN latest_attempts(NULL, 'close') AS closing USING (community, day, version)
WHERE kind IN ('live', 'replay')
GROUP BY ALL;

-- A row for each day on which a run began. It describes the record, else the latest run that is not a what-if.
CREATE VIEW days AS
SELECT
    community,
    day,
    CASE
        WHEN kind IN ('live', 'replay') THEN if(settled, 'settled', 'bid')
        WHEN what_if OR kind = 'what_if' THEN 'what_if'
        ELSE 'unfinished'
    END AS status,
    count(*) OVER (PARTITION BY community, day) AS versions,
    * EXCLUDE (community, day, cost_eur, baseline_cost_eur, alone_cost_eur, stored_eur, saving_eur, unserved_kwh),
    -- A what-if's figures must never enter a sum over days.
    if(kind = 'what_if', NULL, COLUMNS([
        'cost_eur', 'baseline_cost_eur', 'alone_cost_eur', 'stored_eur', 'saving_eur', 'unserved_kwh'
    ]))
FROM runs
QUALIFY row_number() OVER (
    PARTITION BY community, day
    ORDER BY closed DESC, record_rank(kind, published_at, settled, version) DESC NULLS LAST, what_if, version DESC
) = 1;

-- A row for each run, rerun, what-if, restore or close, with its `from_version` and a what-if's `changes`.
-- Who did what. `done_by` is NULL for versions from before it was archived.
CREATE VIEW actions AS
SELECT
    community, day, version,
    (manifest ->> 'finished_at')::TIMESTAMPTZ AS done_at,
    manifest ->> 'by' AS done_by,
    CASE
        WHEN stage = 'close' THEN 'close'
        WHEN (manifest ->> 'restored_from') IS NOT NULL THEN 'restore'
        WHEN (manifest ->> 'what_if')::BOOLEAN THEN 'what_if'
        WHEN (manifest ->> 'rerun_of') IS NOT NULL THEN 'rerun'
        ELSE 'run'
    END AS action,
    coalesce(manifest ->> 'restored_from', manifest ->> 'rerun_of')::INTEGER AS from_version,
    (manifest -> 'changes')::VARCHAR[] AS changes
FROM (FROM latest_manifests('begin') UNION ALL FROM latest_manifests('close'));
