# From the root of the repository: docker build -f deploy/Dockerfile -t dbsmooth .
FROM python:3.11-slim AS build

RUN python -m venv /opt/dbsmooth
ENV PATH=/opt/dbsmooth/bin:$PATH
COPY pyproject.toml README.md LICENSE /source/
COPY dbs_core /source/dbs_core
COPY service /source/service
RUN pip install --no-cache-dir /source

COPY deploy/docker/ /opt/dbsmooth/
RUN sh /opt/dbsmooth/kernels.sh bake python /opt/dbsmooth/compile_kernels.py


FROM python:3.11-slim

RUN useradd --uid 10001 --user-group --no-create-home dbsmooth \
    && install -d -o dbsmooth -g dbsmooth -m 700 /var/lib/dbsmooth
# The same path as in the build: the cache of kernels is keyed by it.
COPY --from=build /opt/dbsmooth /opt/dbsmooth

ENV PATH=/opt/dbsmooth/bin:$PATH \
    DBSMOOTH_HTTP=0.0.0.0:8080 \
    DBSMOOTH_STATE=/var/lib/dbsmooth/state
USER 10001:10001
VOLUME /var/lib/dbsmooth
EXPOSE 8080
HEALTHCHECK --interval=15s --timeout=5s --start-period=60s \
    CMD ["python", "/opt/dbsmooth/healthcheck.py"]
ENTRYPOINT ["sh", "/opt/dbsmooth/kernels.sh", "run", "dbsmooth"]
CMD ["serve", "/etc/dbsmooth/site.toml"]
