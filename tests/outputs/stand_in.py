import asyncio
import json

import pytest


class _Finished(Exception):
    pass


class Outlet:
    """Holds records in place of the store."""

    name, problem, rejected = "test", None, 0

    def __init__(self, record, count, until_held_up=False):
        numbers = range(1, count + 1)
        self.waiting = [(n, json.dumps(record | {"id": n, "case": str(n)})) for n in numbers]
        self._until_held_up = until_held_up

    def run(self, output):
        """Until all records are done with, or the output asks for them again with a problem."""
        with pytest.raises(_Finished):
            asyncio.run(asyncio.wait_for(output.run(self), 60))
        return self

    async def outlet(self, name):
        return self

    async def next(self, limit):
        if not self.waiting or (self._until_held_up and self.problem):
            raise _Finished
        return self.waiting[:limit]

    async def after(self, number, limit):
        return [row for row in self.waiting if row[0] > number][:limit]

    async def advance(self, number):
        self.waiting = [row for row in self.waiting if row[0] > number]
