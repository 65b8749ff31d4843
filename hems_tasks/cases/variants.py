"""What `--set` chooses in each case. The defaults are the first variant of its reference.csv."""

from typing import Annotated, Literal

from pydantic import Field

from hems_tasks.settings import Section

_Share = Annotated[float, Field(ge=0, le=1)]


class InterStoch(Section):
    alpha: _Share = 1
    ev: int = Field(default=0, ge=0, le=1)
    gamma_battery: _Share = 0
    gamma_ev: _Share = 0
    error_scale: float = Field(default=1, ge=0)


class Offering(Section):
    method: Literal["no_curves", "curves", "hybrid"] = "hybrid"
    alpha_pv: _Share = 0
    alpha_price: _Share = 1
    gamma: _Share = 1


class WindEv(Section):
    tariff_case: int = Field(default=1, ge=1, le=4)
    mobility: Literal["fixed", "stochastic"] = "fixed"
    gamma_battery: _Share = 0
    gamma_ev: _Share = 0
