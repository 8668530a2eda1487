"""A Django site in one file, for gunicorn."""

import os

import django
from django.conf import settings
from django.core.wsgi import get_wsgi_application
from django.db import connection
from django.http import HttpRequest, JsonResponse
from django.urls import path

import sqalloc

sqalloc.install()
settings.configure(
    ALLOWED_HOSTS=["127.0.0.1"],
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": "site.db"}},
    ROOT_URLCONF=__name__,
)
django.setup()

with connection.cursor() as setup:
    setup.execute("CREATE TABLE IF NOT EXISTS note(id INTEGER PRIMARY KEY, text)")
connection.close()


def add(_request: HttpRequest, size: int) -> JsonResponse:
    with connection.cursor() as cursor:
        cursor.execute("INSERT INTO note(text) VALUES (randomblob(%s))", [size])
        (notes,) = cursor.execute("SELECT count(*) FROM note").fetchone()
    return JsonResponse({"notes": notes, "pid": os.getpid(), "in_use": sqalloc.stats().in_use})


urlpatterns = [path("add/<int:size>", add)]
application = get_wsgi_application()
