"""What a peer keeps in the folder of `--state`: results, an audit log and a memory of fits.

Start at `folder.py`.
"""
