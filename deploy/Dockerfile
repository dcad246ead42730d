# From the project's root: docker build -f deploy/Dockerfile -t fedsp:local .
# Any image with Python 3.11 or later and its venv module can be the base.
ARG BASE=python:3.11-slim
FROM $BASE
# Any of torch, privacy, readstat and agents, as in --build-arg EXTRAS=torch,privacy
ARG EXTRAS=
RUN python -m venv /opt/fedsp
ENV PATH=/opt/fedsp/bin:$PATH

# An empty package brings in the dependencies, so that a change to the code keeps this layer.
WORKDIR /src
COPY pyproject.toml .
RUN mkdir fedsp && echo '__version__ = "0"' >fedsp/version.py && touch README.md \
    && pip install --quiet --no-cache-dir ".${EXTRAS:+[$EXTRAS]}" && rm -r build fedsp*
COPY README.md .
COPY fedsp fedsp
RUN pip install --quiet --no-cache-dir --no-deps . && rm -r build

# The user has no entry in /etc/passwd, where libraries would look for its name and its home.
ENV MPLCONFIGDIR=/tmp HOME=/tmp USER=fedsp
# A new volume takes the mode of its mount point, so any user can write there.
RUN mkdir -m 1777 /srv/state
USER 10001:10001
WORKDIR /srv/state
ENTRYPOINT ["fedsp"]
