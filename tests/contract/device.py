"""What every device must do. A suite's `device` fixture is one that is not yet open."""

import pytest

from acqd.hal import DeviceStateError


class DeviceContract:
    def test_says_what_it_is_only_while_open(self, device):
        with pytest.raises(DeviceStateError):
            _ = device.identity
        with device:
            assert device.identity.model
        with pytest.raises(DeviceStateError):
            _ = device.identity

    def test_refuses_a_second_open_and_stays_open(self, device):
        with device:
            identity = device.identity
            with pytest.raises(DeviceStateError):
                device.open()
            assert device.identity == identity

    def test_can_be_stopped_and_closed_at_any_time_and_opened_again(self, device):
        device.stop()
        device.close()
        with device:
            identity = device.identity
            device.stop()
            device.stop()
        device.close()
        with device:
            assert device.identity == identity

    def test_settings_survive_being_stored(self, device):
        stored = device.settings.model_dump(mode="json")
        assert device.settings_model.parse(stored) == device.settings
