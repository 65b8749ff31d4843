blueprint:
  name: hems battery
  domain: automation
  description: >-
    Applies a battery's set-point or band from hems, and reports the battery's power and charge every minute.
    Your inverter must hold the grid meter at zero by itself, between a lowest and a highest battery power.
    Without a valid set-point, both go to the ends of their range, which is plain self-consumption.
  input:
    setpoint:
      name: Set-point
      description: The sensor that hems has announced for this battery.
      selector: {entity: {domain: sensor, integration: mqtt}}
    lowest_power:
      name: Lowest battery power
      description: In kW or W, with charging positive. Its minimum is the full discharging power, as a negative number.
      selector: {entity: {domain: [number, input_number]}}
    highest_power:
      name: Highest battery power
      description: In kW or W, with charging positive. Its maximum is the full charging power.
      selector: {entity: {domain: [number, input_number]}}
    measured_power:
      name: Measured battery power
      description: In kW or W, on the house side.
      selector: {entity: {domain: [sensor, input_number]}}
    discharge_is_positive:
      name: The measured power counts discharging as positive
      default: false
      selector: {boolean: {}}
    state_of_charge:
      name: State of charge
      description: In percent.
      selector: {entity: {domain: [sensor, input_number]}}
    capacity_kwh:
      name: Capacity
      selector: {number: {min: 0.1, max: 1000, step: 0.1, unit_of_measurement: kWh, mode: box}}
    telemetry_topic:
      name: Telemetry topic
      description: Your aggregator gives you this with your login.
      selector: {text: {}}

# Every run starts from what holds now, so a new one may cut the last one short.
mode: restart
max_exceeded: silent

variables:
  setpoint: !input setpoint
  lowest_power: !input lowest_power
  highest_power: !input highest_power
  measured_power: !input measured_power
  discharge_is_positive: !input discharge_is_positive
  state_of_charge: !input state_of_charge
  capacity_kwh: !input capacity_kwh
  telemetry_topic: !input telemetry_topic

trigger:
  - {platform: state, entity_id: !input setpoint}
  - {platform: time_pattern, minutes: "*"}
  - {platform: homeassistant, event: start}
  - {platform: event, event_type: automation_reloaded}

action:
  # Once for the present, and once more at the deadline.
  - repeat:
      count: 2
      sequence:
        - variables:
            seconds_left: "{{ as_timestamp(state_attr(setpoint, 'valid_until'), 0) - as_timestamp(now()) }}"
        - repeat:
            for_each:
              - {entity: "{{ lowest_power }}", band: min_kw, own: min}
              - {entity: "{{ highest_power }}", band: max_kw, own: max}
            sequence:
              - variables:
                  wanted: >-
                    {% set entity = repeat.item.entity %}
                    {% set kw = state_attr(setpoint, repeat.item.band) %}
                    {% set kw = state_attr(setpoint, 'power_kw') if kw is none else kw %}
                    {% if seconds_left > 0 and is_number(kw) and is_number(state_attr(entity, 'min')) %}
                      {% set value = kw * (1000 if state_attr(entity, 'unit_of_measurement') == 'W' else 1) %}
                      {{ [[value | round(3), state_attr(entity, 'min')] | max, state_attr(entity, 'max')] | min }}
                    {% else %}
                      {{ state_attr(entity, repeat.item.own) }}
                    {% endif %}
              # Writes wear an inverter's memory, so only a change is written.
              - if: "{{ is_number(wanted) and (states(repeat.item.entity) | float(1e9) - wanted) | abs > 0.0005 }}"
                then:
                  - service: "{{ repeat.item.entity.split('.')[0] }}.set_value"
                    continue_on_error: true
                    target: {entity_id: "{{ repeat.item.entity }}"}
                    data: {value: "{{ wanted }}"}
        - if: "{{ repeat.first and is_number(states(measured_power)) }}"
          then:
            - service: mqtt.publish
              continue_on_error: true
              data:
                topic: "{{ telemetry_topic }}"
                qos: 1
                payload: >-
                  {% set scale = 0.001 if state_attr(measured_power, 'unit_of_measurement') == 'W' else 1 %}
                  {% set percent = states(state_of_charge) %}
                  {{ {
                    'time': (utcnow() - timedelta(minutes=1)).isoformat(),
                    'power_kw': states(measured_power) | float * scale * (-1 if discharge_is_positive else 1),
                    'stored_kwh': percent | float * capacity_kwh / 100 if is_number(percent) else none,
                  } | to_json }}
        - condition: "{{ repeat.first and seconds_left > 0 }}"
        - delay: {seconds: "{{ seconds_left + 0.1 }}"}
