"""Settings for trying the shop on one machine. It has no login, so keep it on loopback."""

import os

DBNET_URL = os.environ.get("DBNET_URL", "http://127.0.0.1:8080")

SECRET_KEY = os.urandom(32).hex()
ALLOWED_HOSTS = ["127.0.0.1", "localhost"]
INSTALLED_APPS = ["shop"]
ROOT_URLCONF = "shop.views"
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
DATABASES = {
    "default": {
        "ENGINE": "django.db.backends.sqlite3",
        "NAME": "site.sqlite",
        "OPTIONS": {"transaction_mode": "IMMEDIATE", "timeout": 10},
    }
}
