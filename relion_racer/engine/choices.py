"""The named choices among the settings. Imports only the standard library, since the options need them too."""

from typing import Literal

Method = Literal["auto", "classes", "profile", "scm"]
Contrast = Literal["auto", "dark", "white"]
