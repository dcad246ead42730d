# From the project's root: docker build -f deploy/Dockerfile -t fedsp:local .
FROM python:3.11-slim AS build
# Any of torch, privacy, readstat and agents, as in --build-arg EXTRAS=torch,privacy
ARG EXTRAS=
COPY pyproject.toml README.md /src/
COPY fedsp /src/fedsp
RUN python -m venv --without-pip /opt/fedsp
RUN python -m pip --python /opt/fedsp/bin/python install --quiet --no-cache-dir /src"${EXTRAS:+[$EXTRAS]}"

FROM python:3.11-slim
COPY --from=build /opt/fedsp /opt/fedsp
# A new volume takes the mode of its mount point, so any user can write its state.
RUN mkdir -p -m 1777 /srv/state /srv/parties
# The mount points of the demos' setup service
RUN cd /srv/parties && mkdir -m 1777 authority server $(seq -f site-%g 4) $(seq -f firm-%g 5)
RUN cd /srv/parties && mkdir -m 1777 transformer $(seq -f home-%g 5)
# The user has no entry in /etc/passwd, where libraries would look for its name and its home.
ENV PATH=/opt/fedsp/bin:$PATH MPLCONFIGDIR=/tmp HOME=/tmp USER=fedsp
USER 10001:10001
WORKDIR /srv/state
ENTRYPOINT ["fedsp"]
