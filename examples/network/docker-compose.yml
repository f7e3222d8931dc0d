# A standing network. Three hospitals open no port and cannot reach each other. They dial two
# listeners, which hold no data, and either of which is enough. In this folder of a checkout:
#
#   docker compose up --detach --wait
#   docker compose exec ashford p2p-site members home
#   docker compose exec ashford p2p-orchestrator fit "died ~ arm + age + sex" --home home
#   docker compose down        # the next `up` goes on; with --volumes, it founds a new network
#
# The rows are made up. Keep real ones outside examples/, which is copied into the image.

x-container: &container
  image: ${P2P_AGENT_IMAGE:-p2p-agent:local}
  pull_policy: never
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-member: &member
  <<: *container
  user: "10001:10001"
  entrypoint: [sh, /start.sh]
  depends_on:
    north:
      condition: service_healthy  # it has sent the invitations, and serves
  healthcheck:
    test: [CMD, test, -S, home/serve.sock]
    interval: 2s
    start_period: 10m
  dns: [127.0.0.1]  # so the name of a listener that is down is not asked for outside
  restart: unless-stopped
  stop_grace_period: 20s

networks:  # one for each hospital, with no way out
  ashford: {internal: true}
  bexley: {internal: true}
  exeter: {internal: true}

services:
  # Runs first, and ends: builds the image, and lets the founder write to the mailboxes.
  setup:
    <<: *container
    build:
      context: ../..
      args: [P2P_AGENT_BASE]
    pull_policy: build
    user: root
    cap_add: [CHOWN]
    network_mode: none
    command: sh -c "chown 10001:10001 /mail/*"
    volumes:
      - south-mail:/mail/South
      - ashford-mail:/mail/Ashford
      - bexley-mail:/mail/Bexley
      - exeter-mail:/mail/Exeter

  north:
    <<: *member
    depends_on:
      setup:
        condition: service_completed_successfully
    command: >-
      create "South Ashford Bexley Exeter"
      --name North --listen tcp://north:7700 --bind tcp://*:7700
    networks: [ashford, bexley, exeter]
    volumes:
      - ./start.sh:/start.sh:ro
      - north:/work
      - south-mail:/mail/South
      - ashford-mail:/mail/Ashford
      - bexley-mail:/mail/Bexley
      - exeter-mail:/mail/Exeter

  south:
    <<: *member
    command: join --listen tcp://south:7700 --bind tcp://*:7700
    networks: [ashford, bexley, exeter]
    volumes:
      - ./start.sh:/start.sh:ro
      - south:/work
      - south-mail:/mail:ro

  ashford:
    <<: *member
    command: join --data /input/rows.csv
    networks: [ashford]
    volumes:
      - ./start.sh:/start.sh:ro
      - ./ashford.csv:/input/rows.csv:ro
      - ashford:/work
      - ashford-mail:/mail:ro

  bexley:
    <<: *member
    command: join --data /input/rows.csv
    networks: [bexley]
    volumes:
      - ./start.sh:/start.sh:ro
      - ./bexley.csv:/input/rows.csv:ro
      - bexley:/work
      - bexley-mail:/mail:ro

  exeter:
    <<: *member
    command: join --data /input/rows.csv
    networks: [exeter]
    volumes:
      - ./start.sh:/start.sh:ro
      - ./exeter.csv:/input/rows.csv:ro
      - exeter:/work
      - exeter-mail:/mail:ro

volumes:
  # Each member's own: its home, and the run folders of what it has asked.
  north:
  south:
  ashford:
  bexley:
  exeter:
  # These stand for the mail. Each carries one invitation, which is worthless once used.
  south-mail:
  ashford-mail:
  bexley-mail:
  exeter-mail:
