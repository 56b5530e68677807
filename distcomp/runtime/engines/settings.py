"""What a user may say about where a solve runs."""

from dataclasses import dataclass

from distcomp.core import checks
from distcomp.core.errors import InputError, unknown_name

DEVICES = ("cpu", "cuda")
START_TIMEOUT = 300.0
CALL_TIMEOUT = 3600.0
DRIVER_MEMORY = 512 << 20


@dataclass(frozen=True)
class Settings:
    workers: int = 0
    address: str | None = None
    device: str = "cpu"
    cpus_per_worker: int = 1
    start_timeout: float = START_TIMEOUT
    call_timeout: float = CALL_TIMEOUT
    driver_memory: float = DRIVER_MEMORY

    def __post_init__(self) -> None:
        checks.whole("workers", self.workers, least=0)
        checks.whole("cpus_per_worker", self.cpus_per_worker)
        checks.positive("start_timeout", self.start_timeout)
        checks.positive("call_timeout", self.call_timeout)
        checks.positive("driver_memory", self.driver_memory)
        if self.device not in DEVICES:
            raise unknown_name("device", self.device, DEVICES)
        if self.address is not None and not (isinstance(self.address, str) and self.address):
            raise InputError(f'address must be "auto" or "host:port", not {self.address!r}')
        if self.in_process and self.cpus_per_worker != 1:
            raise InputError("cpus_per_worker needs workers or an address")

    @property
    def in_process(self) -> bool:
        return self.workers == 0 and self.address is None
