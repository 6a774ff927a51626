"""The package's logger. At INFO it tells the route, each reduction, and each decision and why."""

import logging

logger = logging.getLogger("ndre")
