# hems on PostgreSQL, Redis and Celery workers. See docs/guides/deployment.md.
#
#   make .env                      # generates the secrets, once
#   hems init communities/mine     # or any folder there that holds a community.yaml
#   docker compose up --build --detach
name: hems

x-airflow: &airflow
  build: .
  init: true
  restart: unless-stopped
  environment: &environment
    AIRFLOW__HEMS__CONFIGS: '["/opt/hems/communities/*/community.yaml"]'
    AIRFLOW__HEMS__STORE: /opt/hems/store
    AIRFLOW__HEMS__NOTIFIERS: ${HEMS_NOTIFIERS:-[]}
    ENTSOE_API_KEY: ${ENTSOE_API_KEY:-}
    OPEN_METEO_API_KEY: ${OPEN_METEO_API_KEY:-}
    TENNET_API_KEY: ${TENNET_API_KEY:-}
    OPENADR_CLIENT_SECRET: ${OPENADR_CLIENT_SECRET:-}
    AIRFLOW__DAG_PROCESSOR__DAG_BUNDLE_CONFIG_LIST: '[{"name": "hems", "classpath": "hems_plugin.bundle.HemsBundle", "kwargs": {}}]'
    AIRFLOW__CORE__LOAD_EXAMPLES: "False"
    AIRFLOW__CORE__DAGS_ARE_PAUSED_AT_CREATION: "False"

    AIRFLOW__CORE__EXECUTOR: CeleryExecutor
    AIRFLOW__DATABASE__SQL_ALCHEMY_CONN: postgresql+psycopg://airflow:${POSTGRES_PASSWORD:?run make .env}@postgres:5432/airflow
    AIRFLOW__CELERY__RESULT_BACKEND: db+postgresql+psycopg://airflow:${POSTGRES_PASSWORD:?run make .env}@postgres:5432/airflow
    AIRFLOW__CELERY__BROKER_URL: redis://:${REDIS_PASSWORD:?run make .env}@redis:6379/0
    AIRFLOW__CELERY__WORKER_CONCURRENCY: "4"
    AIRFLOW__CELERY__EXTRA_CELERY_CONFIG: '{"imports": ["hems_plugin.preload"]}'
    # Keep this at 4 for each worker. Tasks then queue in Airflow, where live runs go ahead of backfills.
    AIRFLOW__CORE__PARALLELISM: ${HEMS_SLOTS:-8}
    # A dead worker's tasks run again within minutes, well before the gate.
    AIRFLOW__SCHEDULER__TASK_INSTANCE_HEARTBEAT_TIMEOUT: "60"
    AIRFLOW__SCHEDULER__TASK_QUEUED_TIMEOUT: "300"
    AIRFLOW__SCHEDULER__TASK_QUEUED_TIMEOUT_CHECK_INTERVAL: "20"
    AIRFLOW__WORKERS__EXECUTION_API_TIMEOUT: "30"
    AIRFLOW__CORE__DAGBAG_IMPORT_TIMEOUT: "120"
    AIRFLOW__DAG_PROCESSOR__DAG_FILE_PROCESSOR_TIMEOUT: "180"
    AIRFLOW__DAG_PROCESSOR__STALE_DAG_THRESHOLD: "300"
    AIRFLOW__DAG_PROCESSOR__MIN_FILE_PROCESS_INTERVAL: "120"

    AIRFLOW__CORE__EXECUTION_API_SERVER_URL: http://api-server:8080/execution/
    AIRFLOW__API__BASE_URL: ${HEMS_URL:-http://127.0.0.1:8080}
    AIRFLOW__API__ENABLE_SWAGGER_UI: "False"
    AIRFLOW__API__INSTANCE_NAME: hems
    AIRFLOW__API__SECRET_KEY: ${API_SECRET_KEY:?run make .env}
    AIRFLOW__API_AUTH__JWT_SECRET: ${JWT_SECRET:?run make .env}
    AIRFLOW__CORE__FERNET_KEY: ${FERNET_KEY:?run make .env}
    AIRFLOW__CORE__SIMPLE_AUTH_MANAGER_PASSWORDS_FILE: /opt/hems/airflow/passwords.json
  volumes:
    - ${HEMS_COMMUNITIES:-./communities}:/opt/hems/communities:ro
    - store:/opt/hems/store
    # Holds the tasks' logs, so that no component needs a log server.
    - airflow:/opt/hems/airflow
  depends_on:
    postgres: {condition: service_healthy}
    redis: {condition: service_healthy}
    init: {condition: service_completed_successfully}

x-health: &health
  interval: 30s
  timeout: 30s
  retries: 5
  start_period: 60s

services:
  postgres:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: airflow
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?run make .env}
    volumes:
      - postgres:/var/lib/postgresql/data
    healthcheck:
      <<: *health
      interval: 5s
      test: pg_isready --host 127.0.0.1 --username airflow

  redis:
    image: redis:7.0
    restart: unless-stopped
    command: [redis-server, --requirepass, "${REDIS_PASSWORD:?run make .env}"]
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?run make .env}
    healthcheck:
      <<: *health
      interval: 5s
      test: redis-cli ping | grep PONG

  init:
    <<: *airflow
    restart: "no"
    environment:
      <<: *environment
      ADMIN_PASSWORD: ${ADMIN_PASSWORD:?run make .env}
    command:
      - sh
      - -ec
      - |
        airflow db migrate
        umask 077
        printf '{"admin": "%s"}\n' "$$ADMIN_PASSWORD" > "$$AIRFLOW__CORE__SIMPLE_AUTH_MANAGER_PASSWORDS_FILE"
    depends_on:
      postgres: {condition: service_healthy}

  api-server:
    <<: *airflow
    command: [airflow, api-server]
    ports:
      - 127.0.0.1:8080:8080
    healthcheck:
      <<: *health
      test: python -c "import urllib.request as r; r.urlopen('http://127.0.0.1:8080/api/v2/version')"

  scheduler:
    <<: *airflow
    command: [airflow, scheduler, --skip-serve-logs]
    healthcheck:
      <<: *health
      test: airflow jobs check --job-type SchedulerJob --local

  dag-processor:
    <<: *airflow
    command: [airflow, dag-processor]
    healthcheck:
      <<: *health
      test: airflow jobs check --job-type DagProcessorJob --local

  triggerer:
    <<: *airflow
    command: [airflow, triggerer, --skip-serve-logs]
    healthcheck:
      <<: *health
      test: airflow jobs check --job-type TriggererJob --local

  worker:
    <<: *airflow
    # The workers share a volume, so each keeps its pid file elsewhere.
    command:
      - sh
      - -c
      - exec airflow celery worker --skip-serve-logs --celery-hostname "celery@$$HOSTNAME" --pid "$$(mktemp -u)"
    deploy:
      replicas: 2
    # Time for a running solve to finish.
    stop_grace_period: 5m
    healthcheck:
      <<: *health
      test: celery --app airflow.providers.celery.executors.celery_executor.app inspect ping --timeout 10 --destination "celery@$$HOSTNAME"

  # These two start with `--profile devices`. See docs/guides/gateway.md.
  mosquitto:
    profiles: [devices]
    image: eclipse-mosquitto:2.0
    restart: unless-stopped
    # The owner of the folder that `hems credentials` writes.
    user: ${HEMS_BROKER_USER:-1000}
    working_dir: /broker
    command: [mosquitto, -c, mosquitto.conf]
    volumes:
      - ${HEMS_BROKER:-./broker}:/broker
    ports:
      - ${HEMS_BROKER_ADDRESS:-127.0.0.1}:8883:8883
    healthcheck:
      <<: *health
      interval: 5s
      test: nc -z 127.0.0.1 1883

  gateway:
    <<: *airflow
    profiles: [devices]
    # It shares the broker's network, and so reaches it on loopback.
    network_mode: service:mosquitto
    environment:
      HEMS_MQTT_PASSWORD: ${HEMS_MQTT_PASSWORD:-}
      TENNET_API_KEY: ${TENNET_API_KEY:-}
    command:
      - hems
      - gateway
      - /opt/hems/communities/${HEMS_GATEWAY_COMMUNITY:-mine}/community.yaml
      - --store=/opt/hems/store
    depends_on:
      mosquitto: {condition: service_healthy, restart: true}
    healthcheck:
      <<: *health
      test: find /opt/hems/store/gateway -name status.json -mmin -1 | grep .

volumes:
  airflow:
  postgres:
  store:
