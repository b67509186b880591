"""Books a delivery in the generated city, then two more with asyncio. Set AIRLANE_SERVER and AIRLANE_TOKEN first."""

import asyncio
import os
from dataclasses import replace

from core.flights import Rejection
from core.geo import Position
from core.requests import Delivery
from operator_client import Agent, Answer, AsyncAgent, AsyncClient, Client, RequestType

SERVER, TOKEN = os.environ["AIRLANE_SERVER"], os.environ["AIRLANE_TOKEN"]
ORDER = Delivery(
    "example-1",
    client=Position(25.7739, -80.1848),
    warehouses=(Position(25.7675, -80.1947),),
    chargers=(Position(25.7703, -80.1888),),
    battery_s=400,
    charge_s=30,
)


def show(answer: Answer) -> None:
    if isinstance(answer.outcome, Rejection):
        print(f"{answer.id} is rejected; {answer.outcome}")
    else:
        print(f"{answer.id} flies {answer.case}:", " -> ".join(visit.label for visit in answer.outcome.plan.visits))


async def book_together(*orders: Delivery) -> None:
    async with AsyncClient(SERVER, TOKEN) as client:
        agent = AsyncAgent(client, request_type=RequestType.TENTATIVE)
        for answer in await asyncio.gather(*map(agent.submit, orders)):
            show(answer)


with Client(SERVER, TOKEN) as client:
    show(Agent(client).submit(ORDER))

asyncio.run(book_together(replace(ORDER, id="example-2", battery_s=700), replace(ORDER, id="example-3", battery_s=60)))
