-- The tables that the stages archive, each from its stage's latest attempt.

-- With no file to read, DuckDB gives one column called `empty`.
CREATE MACRO parquet_files(patterns) AS TABLE
SELECT * EXCLUDE (empty) FROM (
    SELECT NULL::VARCHAR AS filename, NULL::BOOLEAN AS empty WHERE false
    UNION ALL BY NAME
    FROM read_parquet(patterns, union_by_name = true, filename = true, hive_partitioning = false, allow_empty = true)
);

-- Of every version. Both arguments may hold wildcards.
CREATE MACRO stage_table(stage_pattern, table_pattern) AS TABLE
SELECT * EXCLUDE (attempt, filename)
FROM (
    SELECT unnest(attempt_of(filename)), parse_filename(filename, true) AS table_name, *
    FROM parquet_files(run_patterns(getvariable('version'), stage_pattern, table_pattern || '.parquet'))
)
SEMI JOIN latest_attempts(getvariable('version'), stage_pattern) USING (community, day, version, stage, attempt);

CREATE VIEW chosen_version AS FROM latest_attempts(getvariable('version'), 'begin');

-- Of the records, or of the version in scope. `known` is a NULL struct of the columns that the result always has,
-- so that it answers on an empty store too. Any further columns of the files follow them.
CREATE MACRO record_rows(stage_pattern, table_pattern, known) AS TABLE
SELECT NULL::VARCHAR AS community, NULL::DATE AS day, NULL::INTEGER AS version, unnest(known) WHERE false
UNION ALL BY NAME
FROM stage_table(stage_pattern, table_pattern)
SEMI JOIN query_table(if(getvariable('version') IS NULL, 'records', 'chosen_version')) USING (community, day, version);

-- The files count nanoseconds, which few clients and functions take.
CREATE MACRO record_steps(stage_pattern, table_pattern, known) AS TABLE
SELECT * EXCLUDE (stage, table_name) REPLACE (time::TIMESTAMPTZ AS time)
FROM record_rows(stage_pattern, table_pattern, known);

-- A row for each device, with its parameters.
CREATE VIEW devices AS
SELECT * EXCLUDE (stage) RENAME (table_name AS kind)
FROM record_rows('begin', '*', NULL::STRUCT(device_id VARCHAR, home_id VARCHAR, table_name VARCHAR))
WHERE device_id IS NOT NULL;

-- A row for each step and home: its usual load and PV.
CREATE VIEW home_profiles AS FROM record_steps('history', 'home_profiles', NULL::STRUCT(
    time TIMESTAMPTZ, home_id VARCHAR, load_kw DOUBLE, pv_kw DOUBLE
));

-- A row for each step, series and quantile. `value` is in EUR/MWh for `price`, and otherwise in kW.
CREATE VIEW forecasts AS
FROM record_steps('forecast_*', 'quantiles', NULL::STRUCT(
    time TIMESTAMPTZ, series VARCHAR, quantile DOUBLE, value DOUBLE, method VARCHAR
))
UNION ALL BY NAME
FROM record_steps('scenarios', 'net_load_quantiles', NULL::STRUCT(time TIMESTAMPTZ));

-- A row for each step and kept scenario.
CREATE VIEW scenarios AS FROM record_steps('scenarios', 'scenarios', NULL::STRUCT(
    time TIMESTAMPTZ, scenario BIGINT, probability DOUBLE, price_eur_mwh DOUBLE, load_kw DOUBLE, pv_kw DOUBLE
));

-- A row for each step and point of its curve.
CREATE VIEW bids AS FROM record_steps('solve', 'bids', NULL::STRUCT(
    time TIMESTAMPTZ, price_eur_mwh DOUBLE, quantity_kwh DOUBLE
));

-- A row for each step and device, as planned a day ahead. Stored energy is at the step's end.
CREATE VIEW schedule AS FROM record_steps('solve', 'schedule', NULL::STRUCT(
    time TIMESTAMPTZ, device_id VARCHAR, power_kw DOUBLE, stored_kwh DOUBLE, min_kw DOUBLE, max_kw DOUBLE
));

-- A row for each step: the expected net load, the devices' power, and the excess over a grid limit.
CREATE VIEW plans AS FROM record_steps('solve', 'plan', NULL::STRUCT(
    time TIMESTAMPTZ, net_load_kw DOUBLE, devices_kw DOUBLE, excess_kw DOUBLE
));

-- A row for each step: the clearing price, and the energy that cleared.
CREATE VIEW positions AS FROM record_steps('clear', 'position', NULL::STRUCT(
    time TIMESTAMPTZ, price_eur_mwh DOUBLE, position_kwh DOUBLE
));

-- A row for each step and device: the power in force, its band from `min_kw` to `max_kw`, and when it was decided.
CREATE VIEW setpoints AS
SELECT * REPLACE (decided_at::TIMESTAMPTZ AS decided_at)
FROM record_steps('resolve', 'setpoints', NULL::STRUCT(
    time TIMESTAMPTZ, device_id VARCHAR, power_kw DOUBLE, decided_at TIMESTAMPTZ, min_kw DOUBLE, max_kw DOUBLE
));

-- A row for each re-solve. `counted_on_kwh` is the stored energy at midnight that the next day's bid assumes.
CREATE VIEW solves AS FROM record_steps('resolve', 'solves', NULL::STRUCT(
    time TIMESTAMPTZ, status VARCHAR, error VARCHAR, cost_eur DOUBLE, bound_eur DOUBLE, seconds DOUBLE,
    excess_kw DOUBLE, shortfall_kwh DOUBLE, counted_on_kwh DOUBLE
));

-- A row for each step that has ended: the metered energy, as the latest re-solve saw it.
CREATE VIEW tracking AS FROM record_steps('resolve', 'tracking', NULL::STRUCT(
    time TIMESTAMPTZ, metered_kwh DOUBLE, devices_kw DOUBLE
));

-- A row for each step and device: what it did, and whether that was `measured` or simulated. `alone_kw` is what it
-- would have done if left alone, and `cost_eur` its own cost, such as wear. With home limits, `turned_down_kw` is what
-- the simulated load management took off.
CREATE VIEW dispatch AS FROM record_steps('settle', 'dispatch', NULL::STRUCT(
    time TIMESTAMPTZ, device_id VARCHAR, power_kw DOUBLE, stored_kwh DOUBLE, unserved_kwh DOUBLE, measured BOOLEAN,
    setpoint_kw DOUBLE, min_kw DOUBLE, max_kw DOUBLE, asked_kw DOUBLE, alone_kw DOUBLE
));

-- A row for each step and home. `excess_kw` is the power beyond the home's own limit.
CREATE VIEW home_meters AS FROM record_steps('settle', 'home_meters', NULL::STRUCT(
    time TIMESTAMPTZ, home_id VARCHAR, load_kw DOUBLE, pv_kw DOUBLE, meter_kw DOUBLE, estimated BOOLEAN,
    excess_kw DOUBLE
));

-- A row for each step. `alone_eur` is the cost of the homes left alone, and the four gains split the saving by source.
-- `excess_kw` is the metered power beyond the grid limits, which are in `min_kw`, `max_kw` and `max_ramp_kw`.
-- `requested` marks a grid operator's request, and `request_income_eur` is what keeping it earned. `shared_kwh` is the
-- energy that homes shared.
CREATE VIEW settlement AS FROM record_steps('settle', 'settlement', NULL::STRUCT(
    time TIMESTAMPTZ, position_kwh DOUBLE, metered_kwh DOUBLE, day_ahead_cost_eur DOUBLE, imbalance_cost_eur DOUBLE,
    wear_cost_eur DOUBLE, spill_cost_eur DOUBLE, shedding_cost_eur DOUBLE,
    fee_cost_eur DOUBLE, baseline_cost_eur DOUBLE, price_eur_mwh DOUBLE, long_eur_mwh DOUBLE,
    short_eur_mwh DOUBLE, load_kwh DOUBLE, pv_kwh DOUBLE, unserved_kwh DOUBLE, excess_kw DOUBLE, estimated BOOLEAN,
    alone_eur DOUBLE, self_consumption_gain_eur DOUBLE, day_ahead_gain_eur DOUBLE, real_time_gain_eur DOUBLE,
    wear_gain_eur DOUBLE
));

-- A row for each series. The naive errors are those of repeating last week, or for imbalance the last known price.
CREATE VIEW scores AS
SELECT * EXCLUDE (stage, table_name)
FROM record_rows('settle', 'scores', NULL::STRUCT(
    series VARCHAR, mae DOUBLE, pinball DOUBLE, crps DOUBLE, coverage_pct DOUBLE, energy_score DOUBLE,
    naive_mae DOUBLE, naive_energy_score DOUBLE
));

-- A row for each meter problem, as the stages `history` and `settle` saw it.
CREATE VIEW quality AS
SELECT * EXCLUDE (table_name) REPLACE (start::TIMESTAMPTZ AS start, "end"::TIMESTAMPTZ AS "end")
FROM record_rows('*', 'quality', NULL::STRUCT(
    stage VARCHAR, home_id VARCHAR, kind VARCHAR, "column" VARCHAR, start TIMESTAMPTZ, "end" TIMESTAMPTZ, steps BIGINT
));
