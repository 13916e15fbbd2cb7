"""From samples to windows: the artefact gate and tumbling windows. No I/O, no clock."""
