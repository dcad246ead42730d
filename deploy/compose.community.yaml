# Five homes with batteries share one transformer.
# In this folder: docker compose -f compose.community.yaml up
# `setup` writes each party's folder to a volume that only that party mounts.
# Written by `python -m fedsp.provision.demos deploy`.
name: fedsp-community
services:
  setup:
    image: "fedsp:agents"
    build:
      context: ".."
      dockerfile: deploy/Dockerfile
      args: [BASE, "EXTRAS=agents"]
    user: "0:0"
    entrypoint: [sh, "-c", "fedsp demo community --prepare --out /srv/parties && chown -R 10001:10001 /srv/parties"]
    network_mode: none
    volumes:
    - "authority:/srv/parties/authority"
    - "server:/srv/parties/server"
    - "results:/srv/parties/server/state"
    - "home-1:/srv/parties/home-1"
    - "home-1-state:/srv/parties/home-1/state"
    - "home-2:/srv/parties/home-2"
    - "home-2-state:/srv/parties/home-2/state"
    - "home-3:/srv/parties/home-3"
    - "home-3-state:/srv/parties/home-3/state"
    - "home-4:/srv/parties/home-4"
    - "home-4-state:/srv/parties/home-4/state"
    - "home-5:/srv/parties/home-5"
    - "home-5-state:/srv/parties/home-5/state"
    - "transformer:/srv/parties/transformer"
    - "transformer-state:/srv/parties/transformer/state"
  fedsp-server:
    image: "fedsp:agents"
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
  fedsp-home-1:
    image: "fedsp:agents"
    command: [client, --server, "fedsp-server:7600", --kit, ".", --state, state, --wait, "86400", --data, input, --oracle, "fedsp.launch.community:make", --supervised]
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
    - "home-1:/srv/kit:ro"
    - "home-1-state:/srv/kit/state"
  fedsp-home-2:
    image: "fedsp:agents"
    command: [client, --server, "fedsp-server:7600", --kit, ".", --state, state, --wait, "86400", --data, input, --oracle, "fedsp.launch.community:make", --supervised]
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
    - "home-2:/srv/kit:ro"
    - "home-2-state:/srv/kit/state"
  fedsp-home-3:
    image: "fedsp:agents"
    command: [client, --server, "fedsp-server:7600", --kit, ".", --state, state, --wait, "86400", --data, input, --oracle, "fedsp.launch.community:make", --supervised]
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
    - "home-3:/srv/kit:ro"
    - "home-3-state:/srv/kit/state"
  fedsp-home-4:
    image: "fedsp:agents"
    command: [client, --server, "fedsp-server:7600", --kit, ".", --state, state, --wait, "86400", --data, input, --oracle, "fedsp.launch.community:make", --supervised]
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
    - "home-4:/srv/kit:ro"
    - "home-4-state:/srv/kit/state"
  fedsp-home-5:
    image: "fedsp:agents"
    command: [client, --server, "fedsp-server:7600", --kit, ".", --state, state, --wait, "86400", --data, input, --oracle, "fedsp.launch.community:make", --supervised]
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
    - "home-5:/srv/kit:ro"
    - "home-5-state:/srv/kit/state"
  fedsp-transformer:
    image: "fedsp:agents"
    command: [client, --server, "fedsp-server:7600", --kit, ".", --state, state, --wait, "86400", --data, input, --oracle, "fedsp.launch.community:make", --supervised]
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
    - "transformer:/srv/kit:ro"
    - "transformer-state:/srv/kit/state"
volumes:
  authority: {}
  server: {}
  results: {}
  home-1: {}
  home-1-state: {}
  home-2: {}
  home-2-state: {}
  home-3: {}
  home-3-state: {}
  home-4: {}
  home-4-state: {}
  home-5: {}
  home-5-state: {}
  transformer: {}
  transformer-state: {}
