"""A weighted set of possible days."""

from dataclasses import dataclass

from hems_tasks.layout import Array


@dataclass(frozen=True)
class Scenarios:
    """`probability` is [scenario] and adds up to one; the others are [scenario, step], for the whole fleet."""

    probability: Array
    price_eur_mwh: Array
    load_kw: Array
    pv_kw: Array

    @property
    def net_load_kw(self) -> Array:
        return self.load_kw - self.pv_kw

    def __len__(self) -> int:
        return len(self.probability)
