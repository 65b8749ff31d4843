-- Sums over devices, homes and steps, as the pages show them.

CREATE MACRO with_device(steps) AS TABLE
FROM query_table(steps)
JOIN (SELECT community, day, version, device_id, home_id, kind FROM devices) USING (community, day, version, device_id);

-- Naming the devices lets the reader skip the others' rows, which a filter on the home comes too late for.
CREATE MACRO of_devices(steps, ids) AS TABLE FROM with_device(steps) WHERE list_contains(ids, device_id);

-- This view and the next two have a row for each step and kind of device.
CREATE VIEW schedule_by_kind AS
SELECT community, day, version, time, kind, sum(power_kw) AS power_kw, sum(stored_kwh) AS stored_kwh
FROM with_device('schedule')
GROUP BY ALL;

CREATE VIEW setpoints_by_kind AS
SELECT community, day, version, time, kind, sum(power_kw) AS power_kw
FROM with_device('setpoints')
GROUP BY ALL;

CREATE VIEW dispatch_by_kind AS
SELECT community, day, version, time, kind, sum(power_kw) AS power_kw, sum(stored_kwh) AS stored_kwh
FROM with_device('dispatch')
GROUP BY ALL;

-- A row for each day and home.
-- Until the day is settled, a home has only its devices.
CREATE VIEW homes AS
WITH
    expected AS (SELECT DISTINCT community, day, version, home_id FROM home_profiles),
    metered AS (
        SELECT
            community, day, version, home_id, bool_or(estimated) AS estimated,
            (epoch(max(time)) - epoch(min(time))) / (count(*) - 1) / 3600 AS step_hours,
            sum(load_kw) * step_hours AS load_kwh,
            sum(pv_kw) * step_hours AS pv_kwh,
            sum(meter_kw) * step_hours AS meter_kwh
        FROM home_meters
        GROUP BY community, day, version, home_id
    ),
    served AS (SELECT community, day, version, device_id, sum(unserved_kwh) AS unserved_kwh FROM dispatch GROUP BY ALL),
    equipped AS (
        SELECT
            community, day, version, home_id,
            list_sort(list(DISTINCT kind)) AS kinds, list(device_id) AS device_ids, sum(unserved_kwh) AS unserved_kwh
        FROM (SELECT community, day, version, device_id, home_id, kind FROM devices)
        LEFT JOIN served USING (community, day, version, device_id)
        GROUP BY ALL
    ),
    billed AS (SELECT community, day, version, home_id, total_eur AS bill_eur, alone_eur, saving_eur FROM bills)
SELECT * EXCLUDE (step_hours)
FROM expected
FULL JOIN metered USING (community, day, version, home_id)
LEFT JOIN equipped USING (community, day, version, home_id)
LEFT JOIN billed USING (community, day, version, home_id);

-- A row for each series and quantile.
-- A calibrated forecast has the outcome below its 0.3 quantile in 30% of the steps. Estimates are no outcomes.
CREATE VIEW calibration AS
WITH
    outcomes AS (
        SELECT
            community, day, version, time, price_eur_mwh, estimated,
            abs(epoch(time) - epoch(coalesce(lead(time) OVER steps, lag(time) OVER steps))) / 3600 AS step_hours,
            (load_kwh - pv_kwh) / step_hours AS net_load_kw
        FROM settlement
        WINDOW steps AS (PARTITION BY community, day ORDER BY time)
    ),
    quantiles AS (
        SELECT
            NULL::VARCHAR AS community, NULL::DATE AS day, NULL::INTEGER AS version, NULL::TIMESTAMPTZ AS time,
            NULL::VARCHAR AS series, NULL::DOUBLE AS quantile, NULL::DOUBLE AS value
        WHERE false
        UNION ALL BY NAME FROM stage_table('forecast_price', 'quantiles')
        UNION ALL BY NAME FROM stage_table('scenarios', 'net_load_quantiles')
    )
SELECT
    community, series, quantile, count(*) AS steps,
    100 * avg((if(series = 'price', price_eur_mwh, net_load_kw) <= value)::INTEGER) AS below_pct
FROM quantiles JOIN outcomes USING (community, day, version, time)
WHERE series = 'price' OR NOT estimated
GROUP BY ALL;
