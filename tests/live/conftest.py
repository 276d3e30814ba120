import asyncio
import inspect

import pytest
from lab import as_sent


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    """Run `async def` tests."""
    if not inspect.iscoroutinefunction(pyfuncitem.obj):
        return None
    arguments = {
        name: pyfuncitem.funcargs[name] for name in inspect.signature(pyfuncitem.obj).parameters
    }
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:  # for aiomqtt's listener
        runner.run(pyfuncitem.obj(**arguments))
    return True


@pytest.fixture
def sent(later):
    """Ten seconds, in microvolts."""
    return as_sent(later.raw.get_data(stop=2500))
