# Laid over compose.yaml, so that each peer has its own file of rows, with only the columns that it
# touches. The folder ROWMESH_DATA holds one for each, such as peer1.npz, with its b:
#
#     docker compose -f deploy/compose.yaml -f deploy/compose.owners.yaml run --rm orchestrator

services:
  setup:
    command: --owners
  peer1:
    command: peer peer1 rows --cluster cluster.toml --listen 0.0.0.0:7001 --state /state --reload
  peer2:
    command: peer peer2 rows --cluster cluster.toml --listen 0.0.0.0:7001 --state /state --reload
  peer3:
    command: peer peer3 rows --cluster cluster.toml --listen 0.0.0.0:7001 --state /state --reload
  peer4:
    command: peer peer4 rows --cluster cluster.toml --listen 0.0.0.0:7001 --state /state --reload
  orchestrator:
    command: solve --cluster cluster.toml --union
