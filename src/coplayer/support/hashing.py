"""The one kind of name that is made from content. Stored files hold these, so it must not change."""

import hashlib
from typing import Any


def short_hash(data: Any) -> str:
    return hashlib.sha256(data).hexdigest()[:16]
