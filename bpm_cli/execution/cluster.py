"""Slices on a Dask cluster, through joblib.

The plans and their data travel once, as a worker plugin, which the scheduler also hands to any worker that
joins later. A slice carries only its chain's state, so it can be repeated elsewhere if its worker dies.
"""

import pickle
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from typing import Any

import joblib
from distributed import Client, KilledWorker, WorkerPlugin, get_worker
from joblib.parallel import ParallelBackendBase
from threadpoolctl import threadpool_limits

from bpm_cli.errors import InputError, RunError
from bpm_cli.execution.worker import Outcome, Parcel, Task, advance
from bpm_cli.tuning.plan import Plan
from bpm_cli.version import __version__

_CONNECT_SECONDS = 5.0
"""A scheduler that is up answers well within this, so a wrong address is refused quickly."""
_ONE_AT_A_TIME = threading.Lock()
"""Threads would gain nothing, as a chain holds the GIL, and each would count the others' CPU time."""


def connect(address: str) -> Client:
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--scheduler: no Dask scheduler answers at {address} ({error}). "
            "Give the address that `dask scheduler` prints, such as tcp://HOST:8786."
        ) from None


class _Delivery(WorkerPlugin):
    def __init__(self, parcel: Parcel) -> None:
        self.parcel, self.version = parcel, __version__

    @cached_property
    def plans(self) -> list[Plan]:
        if self.version != __version__:
            raise RunError(f"A Dask worker has bpm {__version__}, not {self.version}. Install the same one.")
        return self.parcel.open()


def _advance_delivered(name: str, pickled_task: bytes) -> Outcome:
    delivery = get_worker().plugins[name]
    assert isinstance(delivery, _Delivery)
    with _ONE_AT_A_TIME:
        plans = delivery.plans  # First, as it may load another BLAS.
        with threadpool_limits(1):
            return advance(plans, pickle.loads(pickled_task))


class _Backend(ParallelBackendBase):
    """Joblib's own Dask backend waits for ever on a task that the scheduler has given up."""

    supports_retrieve_callback = True

    def __init__(self, client: Client) -> None:
        super().__init__(nesting_level=0)
        self._client = client

    def effective_n_jobs(self, n_jobs: int) -> int:
        return n_jobs

    def submit(self, func: Callable[[], Any], callback: Any = None) -> Any:
        future = self._client.submit(func, pure=False)
        future.add_done_callback(callback)
        return future

    def retrieve_result_callback(self, out: Any) -> Any:
        return out.result()


class ClusterPool:
    slice_factor = 3.0

    def __init__(
        self,
        client: Client,
        parcel: Parcel,
        most: int | None,
        note: Callable[[str], None],
        stack: ExitStack,
    ) -> None:
        self._client, self._most, self._note, self._name = client, most, note, f"bpm-{parcel.token}"
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", "Sending large graph")
        stack.callback(self._withdraw)
        with self._explained():
            client.register_plugin(_Delivery(parcel), name=self._name)

    def width(self) -> int:
        with self._explained():
            if not (count := len(self._client.nthreads())):
                self._note("The scheduler has no workers. Waiting for one.")
            while not count:
                time.sleep(0.5)
                count = len(self._client.nthreads())
        return min(count, self._most or count)

    def run(self, tasks: list[Task]) -> list[Outcome]:
        # With one job joblib would run the tasks here, so `pre_dispatch` sets how many are out at once.
        parallel = joblib.Parallel(
            2, _Backend(self._client), batch_size=1, pre_dispatch=max(self._most or len(tasks), 1)
        )
        calls = (joblib.delayed(_advance_delivered)(self._name, pickle.dumps(task, 5)) for task in tasks)
        with self._explained():
            return parallel(calls)

    def _withdraw(self) -> None:
        with suppress(Exception):  # The scheduler may be gone, and that has been reported.
            if self._client.status == "running":
                self._client.unregister_worker_plugin(self._name)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except KilledWorker:
            raise RunError(
                "Several Dask workers died on the same chain, perhaps for want of memory. See their logs."
            ) from None
        except RunError:
            raise
        except (Exception, CancelledError) as error:
            if self._client.status != "running" or isinstance(error, OSError | CancelledError):
                raise RunError("The connection to the Dask cluster was lost.") from None
            raise RunError(
                f"The Dask cluster could not run the chains ({type(error).__name__}: {error}). Its scheduler "
                "and workers need the same Python, bpm and packages as this machine."
            ) from error
