FROM python:3.11-slim-bookworm AS build
RUN python -m venv /opt/venv
COPY . /source
RUN /opt/venv/bin/pip install --no-cache-dir --constraint /source/constraints.txt "/source[celery]"

FROM python:3.11-slim-bookworm
COPY --from=build /opt/venv /opt/venv
# A new named volume takes its owner from the folder that it covers.
RUN useradd --create-home --uid 50000 hems \
    && install --directory --owner hems --group hems /opt/hems/airflow /opt/hems/store /opt/hems/communities
ENV PATH=/opt/venv/bin:$PATH AIRFLOW_HOME=/opt/hems/airflow
USER hems
WORKDIR /opt/hems
CMD ["hems", "--help"]
