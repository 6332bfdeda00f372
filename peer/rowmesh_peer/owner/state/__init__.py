"""What a peer keeps in the folder of `--state`: results and an audit log. Start at `folder.py`."""
