"""Three papers' case studies, solved exactly with the pipeline's device blocks. Their flaws go no further than here.

The five papers' methods also run in the daily pipeline (docs/concepts/papers.md). Their modules, under hems_tasks/:

- The aggregator: forecast/methods/{spline,kernel,kde}.py, scenarios/selection.py, optimize/{model,trading}.py,
  devices/{battery,tank,hot_water}.py, market/limits.py and optimize/flexibility.py.
- InterStoch: scenarios/generate.py, stages/_2_bid/bidding.py, devices/{heat_pump,daily_heater,pool_pump,forgone}.py,
  optimize/homes.py and market/tariffs.py.
- The offering model: scenarios/{generate,selection}.py and optimize/{trading,real_time}.py.
- Wind and the electric car: forecast/wind.py, devices/{wind_turbine,car,mobility}.py and market/tariffs.py.
- The integrated home: forecast/methods/pattern.py, devices/{appliance,preference}.py, optimize/{value,rules}.py and
  sharing/.
"""
