import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

from noma_opt.thread_warnings import warnings_hidden


def test_only_the_hiding_thread_is_quiet():
    with warnings.catch_warnings(record=True) as shown, ThreadPoolExecutor(1) as pool:
        warnings.simplefilter("always")
        with warnings_hidden():
            warnings.warn("hidden", stacklevel=1)
            pool.submit(warnings.warn, "from another thread").result()
        warnings.warn("afterwards", stacklevel=1)
    assert [str(each.message) for each in shown] == ["from another thread", "afterwards"]


def test_threads_that_overlap_leave_the_filters_as_they_were():
    entered, may_leave = threading.Event(), threading.Event()

    def outlast():
        with warnings_hidden():
            entered.set()
            may_leave.wait(30)
            warnings.warn("hidden", stacklevel=1)

    with warnings.catch_warnings(), ThreadPoolExecutor(1) as pool:
        warnings.simplefilter("error")
        before = list(warnings.filters)
        with warnings_hidden():
            other = pool.submit(outlast)
            entered.wait(30)
        may_leave.set()
        other.result()
        assert warnings.filters == before


def test_a_hidden_warning_is_shown_when_it_comes_again():
    def warn():
        warnings.warn("once for each place", stacklevel=1)

    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("default")
        with warnings_hidden():
            warn()
        assert not shown
        warn()
    assert len(shown) == 1


def test_other_texts_pass():
    with pytest.warns(UserWarning, match="kept") as shown, warnings_hidden(lambda text: text == "hidden"):  # noqa: PT031
        warnings.warn("hidden", stacklevel=1)
        warnings.warn("kept", stacklevel=1)
    assert len(shown) == 1
