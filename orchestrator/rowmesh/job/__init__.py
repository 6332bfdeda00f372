"""A job as the orchestrator states it and gets it back.

Start at `declarations.py` for what goes in, and at `report.py` for what comes out.
"""
