"""What the root, the peer that leads a job, runs. Start at `methods.py`; `driver.py` runs it."""
