# Laid over compose.yaml, so that each peer offers a table to fits. The folder ROWMESH_DATA holds
# one for each, such as peer1.csv:
#
#     docker compose -f deploy/compose.yaml -f deploy/compose.tables.yaml run --rm orchestrator \
#         fit --cluster cluster.toml --outcome y

services:
  setup:
    command: --tables
  peer1:
    command: >-
      peer peer1 --table table --cluster cluster.toml --listen 0.0.0.0:7001 --state /state
      --private --min-difference 5
  peer2:
    command: >-
      peer peer2 --table table --cluster cluster.toml --listen 0.0.0.0:7001 --state /state
      --private --min-difference 5
  peer3:
    command: >-
      peer peer3 --table table --cluster cluster.toml --listen 0.0.0.0:7001 --state /state
      --private --min-difference 5
  peer4:
    command: >-
      peer peer4 --table table --cluster cluster.toml --listen 0.0.0.0:7001 --state /state
      --private --min-difference 5
  orchestrator:
    command: status --cluster cluster.toml
