# SVOGS asks a sample of its clients in each round.
# In this folder: docker compose -f compose.svogs.yaml up
# `setup` writes each party's folder to a volume that only that party mounts.
# Written by `python -m fedsp.provision.demos deploy`.
name: fedsp-svogs
services:
  setup:
    image: "fedsp:local"
    build:
      context: ".."
      dockerfile: deploy/Dockerfile
      args: [BASE]
    user: "0:0"
    entrypoint: [sh, "-c", "fedsp demo svogs --prepare --out /srv/parties && chown -R 10001:10001 /srv/parties"]
    network_mode: none
    volumes:
    - "authority:/srv/parties/authority"
    - "server:/srv/parties/server"
    - "results:/srv/parties/server/state"
    - "site-2:/srv/parties/site-2"
    - "site-2-state:/srv/parties/site-2/state"
    - "site-3:/srv/parties/site-3"
    - "site-3-state:/srv/parties/site-3/state"
    - "site-4:/srv/parties/site-4"
    - "site-4-state:/srv/parties/site-4/state"
  fedsp-server:
    image: "fedsp:local"
    command: [server, job.yaml, --listen, "0.0.0.0:7600", --kit, ".", --out, state, --data, input, --supervised]
    working_dir: /srv/kit
    environment:
      FEDSP_FOLDER: /srv/kit
      FEDSP_HEALTH_FILE: /tmp/fedsp-healthy
    restart: "on-failure:10"
    stop_grace_period: "30s"
    healthcheck:
      test: [CMD, test, "-e", /tmp/fedsp-healthy]
      interval: "5s"
      retries: 2
    logging:
      driver: json-file
      options:
        max-size: "10m"
        max-file: "5"
    read_only: true
    tmpfs: [/tmp]
    security_opt: ["no-new-privileges:true"]
    cap_drop: [ALL]
    pull_policy: never
    depends_on:
      setup:
        condition: service_completed_successfully
    volumes:
    - "server:/srv/kit:ro"
    - "results:/srv/kit/state"
  fedsp-site-2:
    image: "fedsp:local"
    command: [client, --server, "fedsp-server:7600", --kit, ".", --state, state, --wait, "86400", --data, input, --supervised]
    working_dir: /srv/kit
    environment:
      FEDSP_FOLDER: /srv/kit
      FEDSP_HEALTH_FILE: /tmp/fedsp-healthy
    restart: "on-failure:10"
    stop_grace_period: "30s"
    healthcheck:
      test: [CMD, test, "-e", /tmp/fedsp-healthy]
      interval: "5s"
      retries: 2
    logging:
      driver: json-file
      options:
        max-size: "10m"
        max-file: "5"
    read_only: true
    tmpfs: [/tmp]
    security_opt: ["no-new-privileges:true"]
    cap_drop: [ALL]
    pull_policy: never
    depends_on:
      setup:
        condition: service_completed_successfully
    volumes:
    - "site-2:/srv/kit:ro"
    - "site-2-state:/srv/kit/state"
  fedsp-site-3:
    image: "fedsp:local"
    command: [client, --server, "fedsp-server:7600", --kit, ".", --state, state, --wait, "86400", --data, input, --supervised]
    working_dir: /srv/kit
    environment:
      FEDSP_FOLDER: /srv/kit
      FEDSP_HEALTH_FILE: /tmp/fedsp-healthy
    restart: "on-failure:10"
    stop_grace_period: "30s"
    healthcheck:
      test: [CMD, test, "-e", /tmp/fedsp-healthy]
      interval: "5s"
      retries: 2
    logging:
      driver: json-file
      options:
        max-size: "10m"
        max-file: "5"
    read_only: true
    tmpfs: [/tmp]
    security_opt: ["no-new-privileges:true"]
    cap_drop: [ALL]
    pull_policy: never
    depends_on:
      setup:
        condition: service_completed_successfully
    volumes:
    - "site-3:/srv/kit:ro"
    - "site-3-state:/srv/kit/state"
  fedsp-site-4:
    image: "fedsp:local"
    command: [client, --server, "fedsp-server:7600", --kit, ".", --state, state, --wait, "86400", --data, input, --supervised]
    working_dir: /srv/kit
    environment:
      FEDSP_FOLDER: /srv/kit
      FEDSP_HEALTH_FILE: /tmp/fedsp-healthy
    restart: "on-failure:10"
    stop_grace_period: "30s"
    healthcheck:
      test: [CMD, test, "-e", /tmp/fedsp-healthy]
      interval: "5s"
      retries: 2
    logging:
      driver: json-file
      options:
        max-size: "10m"
        max-file: "5"
    read_only: true
    tmpfs: [/tmp]
    security_opt: ["no-new-privileges:true"]
    cap_drop: [ALL]
    pull_policy: never
    depends_on:
      setup:
        condition: service_completed_successfully
    volumes:
    - "site-4:/srv/kit:ro"
    - "site-4-state:/srv/kit/state"
volumes:
  authority: {}
  server: {}
  results: {}
  site-2: {}
  site-2-state: {}
  site-3: {}
  site-3-state: {}
  site-4: {}
  site-4-state: {}
