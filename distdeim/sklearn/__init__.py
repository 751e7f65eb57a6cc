"""Feature and sensor selection for scikit-learn."""

from distdeim.sklearn.cur_selector import CURSelector
from distdeim.sklearn.sensor_selector import SensorSelector

__all__ = ["CURSelector", "SensorSelector"]
