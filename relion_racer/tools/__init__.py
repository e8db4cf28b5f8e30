"""The helpers beside the job: `relion-racer demo`, `check` and `templates`."""
