-- The readings as they were ingested, with the latest correction of each. These views are not cut at any decision time.

CREATE VIEW input_revisions AS
SELECT community_of(filename) AS community, (content::JSON ->> 'revision')::INTEGER AS revision, content::JSON AS head
FROM read_text(store_pattern() || '/inputs/_state/' || community_pattern() || '/head.json');

CREATE VIEW sources AS
SELECT
    community,
    source.key AS source,
    to_timestamp(list_min((source.value -> '$.*.start_ms')::BIGINT[]) / 1000) AS starts_at,
    to_timestamp(list_max((source.value -> '$.*.end_ms')::BIGINT[]) / 1000) AS ends_at
FROM input_revisions, json_each(head -> 'sources') AS source;

-- Files are cut at UTC days or months, and a local day reaches into the UTC days beside it.
CREATE MACRO input_patterns(source, key, format) AS list_transform(
    coalesce(
        list_distinct(flatten(list_transform(
            getvariable('days')::DATE[],
            lambda day: [strftime(day - 1, format), strftime(day, format), strftime(day + 1, format)]
        ))),
        ['*']
    ),
    lambda period: concat(store_pattern(), '/inputs/', source, '/', community_pattern(), '/', key, '=', period, '/data.parquet')
);

-- Every revision. Rows newer than the head belong to an ingest that has not finished.
CREATE MACRO input_rows(source, key, format, known) AS TABLE
SELECT NULL::VARCHAR AS community, NULL::TIMESTAMPTZ AS time, NULL::DOUBLE AS minutes, unnest(known) WHERE false
UNION ALL BY NAME
SELECT * EXCLUDE (filename)
FROM (
    SELECT NULL::INTEGER AS revision WHERE false
    UNION ALL BY NAME
    SELECT community_of(filename) AS community, * FROM parquet_files(input_patterns(source, key, format))
) AS stored
SEMI JOIN input_revisions AS done ON stored.community = done.community AND stored.revision <= done.revision;

CREATE VIEW meters AS
FROM input_rows('meters', 'day', '%Y-%m-%d', NULL::STRUCT(
    home_id VARCHAR, load_kw DOUBLE, pv_kw DOUBLE, hot_water_kw DOUBLE, import_kw DOUBLE, export_kw DOUBLE
))
QUALIFY revision = max(revision) OVER (PARTITION BY community, time, minutes, home_id);

CREATE VIEW telemetry AS
FROM input_rows('telemetry', 'day', '%Y-%m-%d', NULL::STRUCT(
    device_id VARCHAR, power_kw DOUBLE, stored_kwh DOUBLE, temperature_c DOUBLE
))
QUALIFY revision = max(revision) OVER (PARTITION BY community, time, minutes, device_id);

CREATE VIEW weather AS
FROM input_rows('weather', 'month', '%Y-%m', NULL::STRUCT(
    issued_at TIMESTAMPTZ, temperature_c DOUBLE, cloud_cover_pct DOUBLE, ghi_w_m2 DOUBLE, wind_speed_ms DOUBLE
))
QUALIFY revision = max(revision) OVER (PARTITION BY community, time, minutes, issued_at);

CREATE VIEW day_ahead_prices AS
FROM input_rows('day_ahead_prices', 'month', '%Y-%m', NULL::STRUCT(price_eur_mwh DOUBLE))
QUALIFY revision = max(revision) OVER (PARTITION BY community, time, minutes);

CREATE VIEW imbalance_prices AS
FROM input_rows('imbalance_prices', 'month', '%Y-%m', NULL::STRUCT(long_eur_mwh DOUBLE, short_eur_mwh DOUBLE))
QUALIFY revision = max(revision) OVER (PARTITION BY community, time, minutes);

CREATE VIEW imbalance_signal AS
FROM input_rows('imbalance_signal', 'month', '%Y-%m', NULL::STRUCT(
    long_eur_mwh DOUBLE, short_eur_mwh DOUBLE, system_imbalance_mw DOUBLE
))
QUALIFY revision = max(revision) OVER (PARTITION BY community, time, minutes);

-- A row for each step and car. `plugged` is the state at the step's end. A session's energy is the `arrival_kw` of its
-- first step.
CREATE VIEW charging AS
FROM input_rows('charging', 'day', '%Y-%m-%d', NULL::STRUCT(device_id VARCHAR, plugged DOUBLE, arrival_kw DOUBLE))
QUALIFY revision = max(revision) OVER (PARTITION BY community, time, minutes, device_id);

CREATE VIEW submeters AS
FROM input_rows('submeters', 'day', '%Y-%m-%d', NULL::STRUCT(device_id VARCHAR, power_kw DOUBLE))
QUALIFY revision = max(revision) OVER (PARTITION BY community, time, minutes, device_id);

CREATE VIEW real_positions AS
FROM input_rows('positions', 'month', '%Y-%m', NULL::STRUCT(position_kw DOUBLE))
QUALIFY revision = max(revision) OVER (PARTITION BY community, time, minutes);

-- The columns of the requests' files, with `minutes` in place of an end.
CREATE VIEW requests AS
FROM input_rows('requests', 'month', '%Y-%m', NULL::STRUCT(
    issued_at TIMESTAMPTZ, max_import_kw DOUBLE, max_export_kw DOUBLE, power_kw DOUBLE, tolerance_kw DOUBLE,
    max_ramp_kw_per_h DOUBLE, payment_eur DOUBLE, cancel DOUBLE
))
QUALIFY revision = max(revision) OVER (PARTITION BY community, time, minutes, issued_at);
