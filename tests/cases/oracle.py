"""The three models once more, as plain MILPs straight from their equations, with nothing of hems in them."""

from itertools import product
from math import exp

import highspy
import pandas as pd


class Oracle:
    def __init__(self, folder):
        self.folder, self.h = folder, highspy.Highs()
        self.h.silent()
        self.h.setOptionValue("threads", 1)  # HiGHS has one scheduler, whose size the first model fixes
        self.h.setOptionValue("mip_rel_gap", 0.0)
        self.p, self.x = self.read("parameters").set_index("parameter")["value"].to_dict(), self.read("hourly")
        self.hours, self.line = range(len(self.x)), self.p["line_limit_kw"]

    def read(self, name):
        return pd.read_csv(self.folder / f"{name}.csv")

    def var(self, low, high):
        return self.h.addVariable(lb=low, ub=high)

    def equal(self, amount, low, high):
        variable = self.var(low, high)
        self.h.addConstr(variable == amount)
        return variable

    def one_of(self, most):
        first, second, on = self.var(0, most), self.var(0, most), self.h.addBinary()
        self.h.addConstrs(first <= most * on, second <= most - most * on)
        return first, second

    def store(self, name, trip=None, ramps=True):
        p = {key.removeprefix(f"{name}_"): value for key, value in self.p.items() if key.startswith(name)}
        level, flows = self.var(p["initial_kwh"], p["initial_kwh"]), []
        for hour in range(1, len(self.hours) + 1):
            if trip and trip[0] <= hour < trip[1]:
                if hour == trip[0]:
                    self.h.addConstr(level == p["max_kwh"])
                level = self.var(trip[2], trip[2])
                flows.append((self.var(0, 0), self.var(0, 0)))
                continue
            charge, discharge = self.one_of(p["power_kw"])
            ramp = p["ramp_kwh_per_h"] if ramps else 1e3
            change = self.equal(
                p["charge_efficiency"] * charge - 1 / p["discharge_efficiency"] * discharge, -ramp, ramp
            )
            level = self.equal(level + change, p["min_kwh"], p["max_kwh"])
            flows.append((charge, discharge))
        return flows

    def trip(self):
        return self.p["ev_departure_hour"], self.p["ev_arrival_hour"], self.p["ev_min_kwh"]

    def house(self, available, trip=None, wind=False):
        p, stores = (
            self.p,
            [self.store("battery", ramps=not wind), *([self.store("ev", trip, not wind)] if trip else [])],
        )
        r, desired, band = p["thermal_resistance_degc_per_kw"], p["indoor_desired_degc"], p["indoor_band_degc"]
        kept, celsius = exp(-1 / (r * p["thermal_capacity_kwh_per_degc"])), p["indoor_initial_degc"]
        water, unserved = [self.var(0, p["water_max_kw"]) for _ in self.hours], self.var(0, 1e3 * wind)
        pump = [self.h.addBinary() for _ in self.hours]
        self.h.addConstrs(sum(water) + unserved == p["water_daily_kwh"], sum(pump) == p.get("pump_hours_h", 0))
        spill, export = [self.var(0, kw) for kw in available], []
        for t in self.hours:
            heat = self.var(0, p["heater_max_kw"])
            warmed = (1 - kept) * (r * heat + self.x.outdoor_degc[t]) + kept * celsius
            celsius = self.equal(warmed, desired - band, desired + band)
            used = heat + water[t] + p.get("pump_kw", 0) * pump[t] + spill[t] + sum(s[t][0] - s[t][1] for s in stores)
            export.append(self.equal(-1 * used + available[t] - self.x.must_run_kw[t], -self.line, self.line))
        return export, spill, unserved

    def net_sale(self, generation, stores):
        shifted = [sum((s[t][1] - s[t][0]) * share for share, s in stores) for t in self.hours]
        return [
            self.equal(shifted[t] + generation[t] - self.x.da_load_kwh[t], -self.line, self.line) for t in self.hours
        ]

    def two_prices(self, amount, sell, buy):
        sold, bought = self.one_of(2 * self.line)
        self.h.addConstr(sold - bought == amount)
        return sold * sell - bought * buy

    def best(self, profit):
        self.h.maximize(profit)
        return self.h.getObjectiveValue() if self.h.getModelStatus() == highspy.HighsModelStatus.kOptimal else None

    def interstoch(self, alpha, ev, gamma_battery, gamma_ev, error_scale):
        x, trip, profit = self.x, self.trip() if ev else None, 0
        f, down, up = x.pv_forecast_kw, x.pv_error_down_kw * error_scale, x.pv_error_up_kw * error_scale
        g = [self.var(f[t] - (1 - alpha) * down[t], f[t] + alpha * up[t]) for t in self.hours]
        stores = [(gamma_battery, self.store("battery")), *([(gamma_ev, self.store("ev", trip))] if ev else [])]
        n = self.net_sale(g, stores)
        for t in self.hours:
            sold = self.var(0, 1e3)
            self.h.addConstr(sold <= g[t] + sum(s[t][1] * share for share, s in stores))
            profit += sold * x.feed_in_usd_per_kwh[t] - self.equal(sold - n[t], 0, 1e3) * x.tou_usd_per_kwh[t]
        for name, pv in {"up": f + up, "down": f - down, "central": f}.items():
            export, spill, _ = self.house(pv, trip)
            for t in self.hours:
                earned = (export[t] - n[t]) * x.tou_usd_per_kwh[t] - spill[t] * x.spill_cost_usd_per_kwh[t]
                profit += earned * self.p[f"probability_{name}"]
        return self.best(profit)

    def offering(self, method, alpha_pv, alpha_price, gamma):
        x, hybrid, profit, trades = self.x, method == "hybrid", 0, []
        high = x.da_price_eur_per_kwh + alpha_price * x.da_price_error_eur_per_kwh
        low, cap = high - x.da_price_error_eur_per_kwh, x.pv_forecast_kwh + (alpha_pv - 1 + hybrid) * x.pv_error_kwh
        n = self.net_sale([self.var(0, kwh) for kwh in cap], [(gamma, self.store("battery"))])
        for t in self.hours:
            profit += self.two_prices(n[t], high[t], low[t]) if hybrid else n[t] * ((low[t] + high[t]) / 2)
        weights = self.read("probabilities").set_index("scenario")["probability_printed"]
        for name, probability in (weights / weights.sum()).items():
            price, (export, spill, _) = (
                self.read("rt_price")[f"{name}_eur_per_kwh"],
                self.house(self.read("rt_pv")[f"{name}_kw"]),
            )
            r = [self.equal(export[t] - n[t], -self.line, self.line) for t in self.hours]
            profit += (
                sum(r[t] * price[t] - spill[t] * self.p["spill_cost_eur_per_kwh"] for t in self.hours) * probability
            )
            trades.append((price, r))
        for t, (one, first), (other, second) in product(self.hours, trades, trades):
            if method == "curves" and one[t] < other[t]:
                self.h.addConstr(first[t] <= second[t])
        return self.best(profit)

    def wind_ev(self, tariff_case, mobility, gamma_battery, gamma_ev):
        x, p, k = self.x, self.p, 0.2 * (tariff_case == 4)
        stores = [(gamma_battery, self.store("battery", None, False)), (gamma_ev, self.store("ev", self.trip(), False))]
        n, price = self.net_sale(x.wind_forecast_kw, stores), x.rtp_usd_per_kwh
        profit = sum(n[t] * x[["cpp", "flat", "tou", "rtp"][tariff_case - 1] + "_usd_per_kwh"][t] for t in self.hours)
        rows = self.read("mobility").itertuples()
        trips = [(row.departure_hour, row.arrival_hour, row.arrival_soc_fraction * p["ev_max_kwh"]) for row in rows]
        winds = self.read("rt_wind").drop(columns="hour")
        scenarios = list(product(winds, trips if mobility == "stochastic" else [self.trip()]))
        for wind, trip in scenarios:
            export, spill, unserved = self.house(winds[wind], trip, wind=True)
            earned = sum(self.two_prices(export[t] - n[t], (1 - k) * price[t], (1 + k) * price[t]) for t in self.hours)
            earned -= sum(spill) * p["spill_cost_usd_per_kwh"] + unserved * p["voll_water_usd_per_kwh"]
            profit += earned * (1 / len(scenarios))
        return self.best(profit)
