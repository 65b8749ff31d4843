-- What a config may switch on: sharing, the value of information, real-time curves and following the imbalance price.

-- A row for each day and home: its expected costs without and with the internal market.
CREATE VIEW sharing_homes AS
SELECT * EXCLUDE (stage, table_name)
FROM record_rows('share', 'homes', NULL::STRUCT(
    home_id VARCHAR, alone_eur DOUBLE, shared_eur DOUBLE, internal_eur DOUBLE, guarantee_eur DOUBLE, kept_own_plan BOOLEAN
));

-- A row for each step and home: its day-ahead quantity. Purchases are positive.
CREATE VIEW sharing_quantities AS FROM record_steps('share', 'quantities', NULL::STRUCT(
    time TIMESTAMPTZ, home_id VARCHAR, quantity_kwh DOUBLE
));

-- A row for each step: the internal prices, beside the retail ones.
CREATE VIEW sharing_prices AS FROM record_steps('share', 'prices', NULL::STRUCT(
    time TIMESTAMPTZ, supply_kwh DOUBLE, demand_kwh DOUBLE, buy_eur_kwh DOUBLE, sell_eur_kwh DOUBLE,
    retail_buy_eur_kwh DOUBLE, retail_sell_eur_kwh DOUBLE
));

-- A row for each day: WS, RP and EEV, with EVPI = RP - WS and VSS = EEV - RP.
CREATE VIEW information_value AS
SELECT * EXCLUDE (stage, table_name)
FROM record_rows('value', 'value', NULL::STRUCT(
    wait_and_see_eur DOUBLE, recourse_eur DOUBLE, expected_value_eur DOUBLE, tolerance_eur DOUBLE,
    evpi_eur DOUBLE, vss_eur DOUBLE
));

-- A row for each step and price: what the fleet would buy beyond its position.
CREATE VIEW real_time_curves AS FROM record_steps('resolve', 'real_time_curves', NULL::STRUCT(
    time TIMESTAMPTZ, price_eur_mwh DOUBLE, quantity_kwh DOUBLE
));

-- A row for each step, series and lead: the coming step, and an hour ahead. `latest_eur_mwh` is the last known price.
-- The quantiles run from `q01` to `q99`.
CREATE VIEW imbalance_forecasts AS FROM record_steps('resolve', 'imbalance_forecasts', NULL::STRUCT(
    time TIMESTAMPTZ, series VARCHAR, lead_minutes BIGINT, latest_eur_mwh DOUBLE, mean_eur_mwh DOUBLE,
    q10 DOUBLE, q50 DOUBLE, q90 DOUBLE
));

-- A row for each time that a step's curve cleared: the price, and the energy then planned beyond the position.
CREATE VIEW clearings AS
SELECT * REPLACE (cleared_at::TIMESTAMPTZ AS cleared_at)
FROM record_steps('resolve', 'clearings', NULL::STRUCT(
    time TIMESTAMPTZ, cleared_at TIMESTAMPTZ, price_eur_mwh DOUBLE, quantity_kwh DOUBLE
));
