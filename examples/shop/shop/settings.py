"""Settings for trying the shop on one machine. It has no login, so keep it on loopback."""

import os
from typing import Any

DBNET_URL = os.environ.get("DBNET_URL", "http://127.0.0.1:8080")

SECRET_KEY = os.urandom(32).hex()
ALLOWED_HOSTS = ["127.0.0.1", "localhost"]
INSTALLED_APPS = ["shop"]
ROOT_URLCONF = "shop.views"
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
DATABASES: dict[str, dict[str, Any]] = {
    "default": {
        "ENGINE": "django.db.backends.sqlite3",
        "NAME": "site.sqlite",
        "OPTIONS": {"transaction_mode": "IMMEDIATE", "timeout": 10},
    }
}
# With DBNET_DB=postgres://..., the site and the net share that database.
if URL := os.environ.get("DBNET_DB"):
    from psycopg.conninfo import conninfo_to_dict

    PARTS = conninfo_to_dict(URL)
    DATABASES["default"] = {"ENGINE": "django.db.backends.postgresql", "NAME": PARTS.pop("dbname"), "OPTIONS": PARTS}
