-- Bills, the grid operator's limits and requests, and flexibility offers.

-- A row for each day and home. docs/guides/tariffs.md explains the columns.
CREATE VIEW bills AS
SELECT * EXCLUDE (stage, table_name) REPLACE (coalesce(adjustment_eur, 0) AS adjustment_eur)
FROM record_rows('settle', 'bills', NULL::STRUCT(
    home_id VARCHAR, import_kwh DOUBLE, export_kwh DOUBLE, peak_kw DOUBLE, adjustment_eur DOUBLE, total_eur DOUBLE,
    gain_share_eur DOUBLE, alone_eur DOUBLE, extra_wear_eur DOUBLE, stored_eur DOUBLE, saving_eur DOUBLE
));

-- A row for each month and home. `days` counts the daily bills in it.
-- Summed as decimals, so that a month is its days to the cent.
CREATE VIEW monthly_bills AS
SELECT
    community, strftime(day, '%Y-%m') AS month, home_id, count(*) AS days,
    sum(COLUMNS('_kwh$')), max(peak_kw) AS peak_kw, sum(COLUMNS('_eur$')::DECIMAL(18, 2))
FROM bills
GROUP BY community, month, home_id;

-- A row for each day: bills_eur = settlement_eur + margin_eur.
CREATE VIEW books AS
SELECT * EXCLUDE (stage, table_name)
FROM record_rows('settle', 'books', NULL::STRUCT(bills_eur DOUBLE, settlement_eur DOUBLE, margin_eur DOUBLE));

-- A row for each correction that a day bills. `for_day` is the closed day that it corrects.
-- `home_id` is NULL for the change in what the community itself paid.
CREATE VIEW adjustments AS
SELECT * EXCLUDE (stage, table_name) REPLACE (for_day::DATE AS for_day, nullif(home_id, '') AS home_id)
FROM record_rows('settle', 'adjustments', NULL::STRUCT(for_day VARCHAR, home_id VARCHAR, adjustment_eur DOUBLE));

-- A row for each step: the limits and requests known when the bid was published, and the plan's excess over them.
CREATE VIEW limits AS FROM record_steps('publish', 'limits', NULL::STRUCT(
    time TIMESTAMPTZ, min_kw DOUBLE, max_kw DOUBLE, max_ramp_kw DOUBLE, requested BOOLEAN, excess_kw DOUBLE
));

-- A row for each step: the excess over those limits that the last re-solve before the step expected.
CREATE VIEW shortfalls AS FROM record_steps('resolve', 'shortfalls', NULL::STRUCT(time TIMESTAMPTZ, excess_kw DOUBLE));

-- A row for each step, direction and size: the power that can be moved, and the least payment for it.
CREATE VIEW offers AS FROM record_steps('offers', 'offers', NULL::STRUCT(
    time TIMESTAMPTZ, direction VARCHAR, baseline_kw DOUBLE, power_kw DOUBLE, payment_eur DOUBLE, price_eur_mwh DOUBLE
));

-- A row for each step and price: the energy that the fleet would take, with other steps at their median price.
CREATE VIEW demand_curves AS FROM record_steps('offers', 'demand_curves', NULL::STRUCT(
    time TIMESTAMPTZ, price_eur_mwh DOUBLE, quantity_kwh DOUBLE
));

-- A row for each step: the planned power without the day's requests (`baseline_kw`), and with them.
CREATE VIEW request_cost AS FROM record_steps('offers', 'request_cost', NULL::STRUCT(
    time TIMESTAMPTZ, baseline_kw DOUBLE, power_kw DOUBLE, excess_kw DOUBLE
));

-- A row for each comparison, tariff and home. `fallback_days`, `failed_resolve_days` and `estimated_days` count the
-- days whose figures are weaker.
-- `home_id` is NULL where the fleet was priced as a whole.
CREATE VIEW tariff_comparisons AS
SELECT
    NULL::VARCHAR AS community, NULL::VARCHAR AS comparison, NULL::DATE AS first_day, NULL::DATE AS last_day,
    NULL::VARCHAR AS home_id, NULL::VARCHAR AS tariff, NULL::DOUBLE AS total_eur
WHERE false
UNION ALL BY NAME
SELECT community_of(filename) AS community, url_decode(folder_value(filename, 'comparison')) AS comparison, * EXCLUDE (filename)
FROM parquet_files([concat(store_pattern(), '/comparisons/', community_pattern(), '/comparison=*/tariffs.parquet')]);
