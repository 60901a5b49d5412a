# Build from the project's root:  docker build -f docker/Dockerfile -t wolbfem .
# Run:  docker run --rm --user "$(id -u)" -v "$PWD:/data" wolbfem wolbfem optimize scenario.toml -o out
FROM debian:13-slim
COPY . /opt/wolbfem
RUN bash /opt/wolbfem/docker/install.sh
ENV PATH=/opt/wolbfem/.venv/bin:$PATH XDG_CACHE_HOME=/tmp/cache MPLCONFIGDIR=/tmp/cache
WORKDIR /data
CMD ["wolbfem", "--help"]
