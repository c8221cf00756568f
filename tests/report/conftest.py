import numpy as np
import pytest

import torchdenoise as td


@pytest.fixture(scope="package")
def sensor_name():
    return "</script><img src=x onerror=alert(1)> $a$"


@pytest.fixture(scope="package")
def comparison(sensor_name):
    made = td.simulate("simulation", duration=400)
    aux = {sensor_name: made.aux["acc_x"], "antenna": made.aux["antenna"]}
    study = td.Study(methods=["linear-analytic", "linear-gradient"], scale=td.EnergyScale([1, 2]))
    return td.compare(np.asarray(made.target), aux, made.fs, 2.0, study, template=made.template)
