import pytest

from hw_backend import PlutoRadio
from testbed.experiment.bench import open_radios
from testbed.files.config import parse_config
from testbed.radio import Settings
from tests.contract.suite import RadioContract, looped_config


class TestSimulatedRadio(RadioContract):
    @pytest.fixture(params=[1, 2, 4])
    def radio(self, request):
        with open_radios(parse_config(looped_config("sim", request.param))) as radios:
            yield radios["relay"]


class TestSimulatedRadioWithFlaws(RadioContract):
    @pytest.fixture
    def radio(self):
        text = looped_config("sim", 2) + "[simulation]\nreal_radio = true\nmultipath_db = -30"
        with open_radios(parse_config(text)) as radios:
            yield radios["relay"]


@pytest.mark.usefixtures("libiio")
class TestEmulatedPluto(RadioContract):
    @pytest.fixture(params=[1, 2, 4])
    def radio(self, request):
        with open_radios(parse_config(looped_config("emulated-pluto", request.param))) as radios:
            assert radios["relay"].info.tx_antennas == request.param
            yield radios["relay"]


class TestPhysicalPluto(RadioContract):
    """``pytest tests/contract --radio URI --radio-attenuation-db 30``, with each TX cabled to its own RX."""

    @pytest.fixture
    def attenuation_db(self, request):
        if request.config.getoption("--radio") is None:
            pytest.skip("needs --radio URI")
        if getattr(request.config, "workerinput", None):
            pytest.fail("a radio has one owner: run without -n", pytrace=False)
        stated_db = request.config.getoption("--radio-attenuation-db")
        # Unstated, the documented 30 dB. The gain that goes with it is safe even on a bare cable.
        return 30.0 if stated_db is None else stated_db

    @pytest.fixture
    def settings(self, attenuation_db):
        return Settings(2.4e9, 4e6, 4e6, tx_gain_db=min(attenuation_db - 50, -15), rx_gain_db=40.0)

    @pytest.fixture
    def radio(self, request, attenuation_db, settings):
        uri = request.config.getoption("--radio")
        with PlutoRadio(uri, attenuation_db=attenuation_db, max_tx_gain_db=settings.tx_gain_db) as radio:
            yield radio
