# Three sites that accept no connections, each on a network of its own with the hub.
# A site is two containers that share one address: its firewall and tunnel, and its peer.

x-site: &site
  image: ${ROWMESH_TOOLS}
  init: true
  cap_add: [NET_ADMIN]
  dns: [127.0.0.1]
  depends_on: [hub]
  # The loop stands in for rowmesh-tunnel.service.
  command:
    - sh
    - -ec
    - |
      nft 'add table inet site
           add chain inet site inbound { type filter hook input priority 0; policy drop; }
           add rule inet site inbound iif lo accept
           add rule inet site inbound ct state established accept'
      mkdir -p /etc/rowmesh
      cp -r /given /etc/rowmesh/tunnel
      for attempt in $$(seq 300); do
          ssh -F /etc/rowmesh/tunnel/ssh_config hub || echo "the tunnel has ended"
          sleep 2
      done

x-member: &member
  image: ${ROWMESH_IMAGE}
  user: ${ROWMESH_USER}
  read_only: true
  cap_drop: [ALL]
  environment: {OPENBLAS_NUM_THREADS: "1"}

services:
  hub:
    image: ${ROWMESH_TOOLS}
    init: true
    networks: [east, north, west]
    dns: [127.0.0.1]
    volumes: ["${ROWMESH_DATA}/hub:/given:ro"]
    command:
      - sh
      - -ec
      - |
        useradd --system --shell /usr/sbin/nologin --password '*' rowmesh-tunnel
        cp -r /given/. /etc/ssh
        mkdir -p /run/sshd
        exec /usr/sbin/sshd -D -e
  orchestrator:
    <<: *member
    network_mode: service:hub
    volumes: ["${ROWMESH_DATA}/orchestrator:/mesh:ro"]
    entrypoint: [sleep, "900"]

  east-site:
    <<: *site
    networks: [east]
    volumes: ["${ROWMESH_DATA}/east/tunnel:/given:ro"]
  east:
    <<: *member
    network_mode: service:east-site
    volumes: ["${ROWMESH_DATA}/east:/mesh"]
    command: peer east --table table.csv --cluster cluster.toml --private --state state --min-difference 5

  north-site:
    <<: *site
    networks: [north]
    volumes: ["${ROWMESH_DATA}/north/tunnel:/given:ro"]
  north:
    <<: *member
    network_mode: service:north-site
    volumes: ["${ROWMESH_DATA}/north:/mesh"]
    command: peer north --table table.csv --cluster cluster.toml --private --state state --min-difference 5

  west-site:
    <<: *site
    networks: [west]
    volumes: ["${ROWMESH_DATA}/west/tunnel:/given:ro"]
  west:
    <<: *member
    network_mode: service:west-site
    volumes: ["${ROWMESH_DATA}/west:/mesh"]
    command: peer west --table table.csv --cluster cluster.toml --private --state state --min-difference 5

networks:
  east: {internal: true}
  north: {internal: true}
  west: {internal: true}
