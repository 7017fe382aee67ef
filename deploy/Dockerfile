# From the root of the checkout:  docker build -f deploy/Dockerfile -t p2padmm:0.3.0 .
# Add --build-arg EXTRAS=plots for the observer's dashboard, or EXTRAS=formats for Stata, SPSS, SAS and R.
FROM python:3.12-slim AS build
ARG EXTRAS=""
COPY . /source
RUN python -m venv /opt/p2padmm \
    && /opt/p2padmm/bin/pip install --no-cache-dir "/source${EXTRAS:+[$EXTRAS]}"

FROM python:3.12-slim
COPY --from=build /opt/p2padmm /opt/p2padmm
RUN groupadd --gid 10001 p2padmm \
    && useradd --uid 10001 --gid 10001 --home-dir /work --shell /usr/sbin/nologin p2padmm \
    && install -d -o 10001 -g 10001 /work
ENV PATH=/opt/p2padmm/bin:$PATH
# A number, so that Kubernetes can tell that it is not root.
USER 10001:10001
WORKDIR /work
ENTRYPOINT ["p2padmm"]
CMD ["--help"]
