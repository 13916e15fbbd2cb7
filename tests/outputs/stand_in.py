import json


class Outlet:
    """Holds records in place of the store, and ends the output when all are done with."""

    name, problem, rejected = "test", None, 0

    def __init__(self, record, count):
        numbers = range(1, count + 1)
        self.waiting = [(n, json.dumps(record | {"id": n, "case": str(n)})) for n in numbers]

    async def outlet(self, name):
        return self

    async def next(self, limit):
        if not self.waiting:
            raise TimeoutError
        return self.waiting[:limit]

    async def advance(self, number):
        self.waiting = [row for row in self.waiting if row[0] > number]
