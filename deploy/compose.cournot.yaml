# Five firms, each with its own cost, find an equilibrium.
# In this folder: docker compose -f compose.cournot.yaml up
# `setup` writes each party's folder to a volume that only that party mounts.
# Written by `python -m fedsp.provision.demos deploy`.
name: fedsp-cournot
services:
  setup:
    image: "fedsp:local"
    build:
      context: ".."
      dockerfile: deploy/Dockerfile
      args: [BASE]
    user: "0:0"
    entrypoint: [sh, "-c", "fedsp demo cournot --prepare --out /srv/parties && chown -R 10001:10001 /srv/parties"]
    network_mode: none
    volumes:
    - "authority:/srv/parties/authority"
    - "server:/srv/parties/server"
    - "results:/srv/parties/server/state"
    - "firm-1:/srv/parties/firm-1"
    - "firm-1-state:/srv/parties/firm-1/state"
    - "firm-2:/srv/parties/firm-2"
    - "firm-2-state:/srv/parties/firm-2/state"
    - "firm-3:/srv/parties/firm-3"
    - "firm-3-state:/srv/parties/firm-3/state"
    - "firm-4:/srv/parties/firm-4"
    - "firm-4-state:/srv/parties/firm-4/state"
    - "firm-5:/srv/parties/firm-5"
    - "firm-5-state:/srv/parties/firm-5/state"
  fedsp-server:
    image: "fedsp:local"
    command: [server, job.yaml, --listen, "0.0.0.0:7600", --kit, ".", --out, state, --supervised]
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
  fedsp-firm-1:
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
    - "firm-1:/srv/kit:ro"
    - "firm-1-state:/srv/kit/state"
  fedsp-firm-2:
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
    - "firm-2:/srv/kit:ro"
    - "firm-2-state:/srv/kit/state"
  fedsp-firm-3:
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
    - "firm-3:/srv/kit:ro"
    - "firm-3-state:/srv/kit/state"
  fedsp-firm-4:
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
    - "firm-4:/srv/kit:ro"
    - "firm-4-state:/srv/kit/state"
  fedsp-firm-5:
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
    - "firm-5:/srv/kit:ro"
    - "firm-5-state:/srv/kit/state"
volumes:
  authority: {}
  server: {}
  results: {}
  firm-1: {}
  firm-1-state: {}
  firm-2: {}
  firm-2-state: {}
  firm-3: {}
  firm-3-state: {}
  firm-4: {}
  firm-4-state: {}
  firm-5: {}
  firm-5-state: {}
