"""From a town's release density to whole containers at points. `plan.py` has the steps in order."""
