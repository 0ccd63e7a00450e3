import pytest


@pytest.fixture(params=["float64", "no float64"])
def any_device(request, device, monkeypatch):
    """The device, and the simulated one also as a device without double precision."""
    if request.param == "no float64":
        if device.type != "sim":
            pytest.skip("Only the simulated device can lose its float64.")
        from tests.devices import simdevice

        simdevice.like_mps(monkeypatch.setattr)
    return device
