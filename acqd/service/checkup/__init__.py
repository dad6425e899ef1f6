"""What is attached, and whether an instrument is wired as its config says."""

from acqd.service.checkup.attached import Attached, survey
from acqd.service.checkup.findings import Finding
from acqd.service.checkup.procedure import check

__all__ = ["Attached", "Finding", "check", "survey"]
