"""Drive in highway-env from its observations, while planning in a small model of the traffic.

    pip install highway-env
    python examples/highway.py merge-v0

The model's drivers follow by IDM (Treiber, Hennecke and Helbing 2000), and change lanes by MOBIL (Kesting, Treiber and
Helbing 2007). It has no steering, no heading and no cars but those that have been seen.
"""

import math
import sys
from typing import NamedTuple

import numpy as np

import coplayer as cp

LEFT, IDLE, RIGHT, FASTER, SLOWER = range(5)  # highway-env's actions.
# The columns of a car's row. LANE is the one that it heads for, and AGE the seconds since it was seen.
X, Y, SPEED, LANE, WISH, AGE = range(6)
CARS = 13  # Rows. The first is our own car.
GONE = 4  # The age of a car that is forgotten, and of an empty row.
WIDTH, TICKS = 4.0, 5  # Of a lane in metres, and of a second.
WISHES = 20.0, 22.0, 24.0  # The speeds that another driver may want.
NOISE = np.array([1.0, 0.7, 0.5])  # How far the model may miss X, Y and SPEED in a second.


class Road(NamedTuple):
    lanes: int
    speed_limit: float
    speed_reward: float  # For each second at 30 m/s, beside 1 for driving at all.
    lane_reward: float  # For each lane to the right.
    discount: float
    top_speed: float = 30  # More pays nothing. Only four cars are shown, so in dense traffic one may be seen late.
    headway: float = 0  # A shorter gap costs. We cannot go below 20 m/s, so behind a slow car it only shrinks.
    end: float = math.inf
    ramp: tuple[float, float] = (math.inf, math.inf)  # Where a lane on the right joins, and where it ends.


ROADS = {
    "highway-fast-v0": Road(3, 30, speed_reward=0.4, lane_reward=0.05, discount=0.85, top_speed=25, headway=30),
    "merge-v0": Road(2, speed_limit=20, speed_reward=0.13, lane_reward=0.07, discount=1, end=370, ramp=(230, 310)),
}


class Scene(NamedTuple):
    cars: np.ndarray  # [car, column]
    has_crashed: bool


class Traffic(cp.Game):
    """We are agent 0. Another driver's action is the speed that it wants, and whether it looks for a better lane."""

    action_counts = (5, *[2 * len(WISHES)] * (CARS - 1))
    max_steps = 30
    factored_fields, factor_agents = ("cars",), range(CARS)

    def __init__(self, road, crash_cost=30.0):
        self.road = road
        self.discount = road.discount
        self.crash_cost = crash_cost

    def initial(self, rng):
        cars = no_cars()
        for car in range(5):
            lane = rng.integers(self.road.lanes)
            cars[car] = 30 + 25 * car, WIDTH * lane, rng.uniform(20, 25), lane, 25, 0
        return self.initial_given(0, cars, rng)

    def initial_given(self, agent, observation, rng):
        return Scene(observation.copy(), False), [observation] + [0] * (CARS - 1)

    def step(self, scene, actions, rng):
        cars, has_crashed = scene.cars.copy(), False
        others = [car for car in range(1, CARS) if cars[car, AGE] < GONE]
        present = [car for car in range(CARS) if cars[car, AGE] < GONE]
        obey(cars[0], actions[0], self.road)
        moments, errors = np.full(CARS, -1), np.zeros(CARS)
        for car in others:
            cars[car, WISH] = min(WISHES[actions[car] // 2], self.road.speed_limit)
            if nearest(cars, present, car, cars[car, LANE], 1) < 0:  # If it is slow, it may follow one out of sight.
                cars[car, WISH] = min(cars[car, WISH], max(cars[car, SPEED], 16.0))
            moments[car] = rng.integers(TICKS) if actions[car] % 2 else -1
            errors[car] = rng.normal(0, NOISE[SPEED])
        for tick in range(TICKS):
            for car in others:
                if tick == moments[car] and abs(cars[car, Y] - WIDTH * cars[car, LANE]) < WIDTH / 2:
                    cars[car, LANE] = self.best_lane(cars, present, car)
                push = self.acceleration(cars, present, car, cars[car, LANE])
                if (lane := round(cars[car, Y] / WIDTH)) != cars[car, LANE]:
                    push = min(push, self.acceleration(cars, present, car, lane))
                move(cars[car], max(push, -6.0) + errors[car])
            move(cars[0], (cars[0, WISH] - cars[0, SPEED]) / 0.6)
            for car in others:
                has_crashed |= abs(cars[car, X] - cars[0, X]) < 6.5 and abs(cars[car, Y] - cars[0, Y]) < 2.6

        reading = cars.copy()
        for car in present:
            for column in X, Y, SPEED:
                reading[car, column] += rng.normal(0, NOISE[column])
        speed, leader = min(cars[0, SPEED], self.road.top_speed), nearest(cars, present, 0, cars[0, LANE], 1)
        reward = 1 + self.road.speed_reward * (speed - 20) / 10 + self.road.lane_reward * cars[0, LANE]
        if leader >= 0 and (gap := cars[leader, X] - cars[0, X]) < self.road.headway:
            reward -= 2 * (1 - gap / self.road.headway) ** 2
        reward -= 0.03 * (actions[0] in (LEFT, RIGHT)) + self.crash_cost * has_crashed
        for car in others:  # It pays to let a car leave the ramp.
            if cars[car, LANE] == self.road.lanes and cars[car, X] > self.road.ramp[0]:
                reward -= 0.3 * (1 - cars[car, SPEED] / 30)
        is_over = has_crashed or cars[0, X] > self.road.end
        return Scene(cars, has_crashed), [reading] + [0] * (CARS - 1), [reward] + [0.0] * (CARS - 1), [is_over] * CARS

    def observation_log_likelihood(self, scene, actions, agent, observation):
        """One term for each car. It has a floor, since a real driver may do what the model's never would."""
        terms = np.zeros(CARS)
        for car in range(CARS):
            if agent == 0 and observation[car, AGE] == 0 and scene.cars[car, AGE] < GONE:
                errors = (observation[car, :LANE] - scene.cars[car, :LANE]) / NOISE
                terms[car] = math.log(math.exp(-(errors @ errors) / 2) + 0.01)
        return terms

    def acceleration(self, cars, present, car, lane):
        """What IDM gives this car in that lane."""
        free = 3 * (1 - (cars[car, SPEED] / cars[car, WISH]) ** 4)
        leader = nearest(cars, present, car, lane, 1)
        if leader >= 0:
            return free - braking(cars[car], cars[leader, X], cars[leader, SPEED])
        return free - braking(cars[car], self.road.ramp[1], 0.0) if lane == self.road.lanes else free

    def best_lane(self, cars, present, car):
        """A lane beside the car's if that lets it go faster, and nobody there must brake hard. Otherwise its own."""
        best = own = cars[car, LANE]
        if own == self.road.lanes and cars[car, X] < self.road.ramp[0]:
            return own
        for lane in own - 1, own + 1:
            if 0 <= lane < self.road.lanes:
                follower = nearest(cars, present, car, lane, -1)
                # highway-env's drivers do not look back across a junction.
                is_unseen = follower < 0 or any(cars[follower, X] < x < cars[car, X] for x in self.road.ramp)
                is_safe = is_unseen or braking(cars[follower], cars[car, X], cars[car, SPEED]) < 3
                gain = self.acceleration(cars, present, car, lane) - self.acceleration(cars, present, car, own)
                best = lane if is_safe and gain > 0.2 else best
        return best


def no_cars():
    cars = np.zeros((CARS, 6))
    cars[:, AGE] = GONE
    return cars


def obey(own, action, road):
    """Set the lane and the speed that our car heads for."""
    own[LANE] = min(max(own[LANE] + (action == RIGHT) - (action == LEFT), 0), road.lanes - 1)
    if action in (FASTER, SLOWER):
        own[WISH] = min(max(5 * round(own[SPEED] / 5) + (5 if action == FASTER else -5), 20), 30)


def move(car, acceleration):
    car[X] += car[SPEED] / TICKS
    car[Y] += 0.27 * (WIDTH * car[LANE] - car[Y])
    car[SPEED] = max(0.0, car[SPEED] + acceleration / TICKS)


def nearest(cars, present, car, lane, direction):
    """The next car in a lane, ahead of this one for a direction of 1 and behind it for -1. If there is none, -1."""
    found, least = -1, math.inf
    for other in present:
        gap = direction * (cars[other, X] - cars[car, X])
        if other != car and 0 <= gap < least and abs(cars[other, Y] - WIDTH * lane) < 0.75 * WIDTH:
            found, least = other, gap
    return found


def braking(car, x, speed):
    """How hard IDM brakes for something ahead."""
    wanted_gap = 10 + car[SPEED] * (1.5 + (car[SPEED] - speed) / 7.75)
    return 3 * (wanted_gap / max(x - car[X], 0.1)) ** 2


class Driver(cp.Policy):
    """A type of driver: the speed that it wants, and its chance of looking for a better lane in each second."""

    agents = range(1, CARS)

    def __init__(self, wish, restlessness):
        self.chances = np.kron(np.equal(WISHES, wish), [1 - restlessness, restlessness])

    def start(self, observation):
        return None

    def advance(self, memory, action, observation):
        return None

    def probabilities(self, memory):
        return self.chances


class Careful(cp.Policy):
    """Our policy beyond the tree: slow down, and leave a lane in which we would reach a car.

    If a car beside us is in the way, it first overtakes that one. Braking cannot shake off a car that does 20 m/s.
    """

    agents = (0,)

    def __init__(self, road):
        self.lanes = road.lanes

    def start(self, cars):
        own, best = cars[0, LANE], SLOWER
        most = seconds_to_collision(cars, own, 0, 0)
        for spurt in range(4):  # Seconds at 25 m/s, before the change of lanes.
            extra = 5 * spurt + (5 if spurt else cars[0, WISH] - 20)
            if most > 15 or (spurt and not seconds_to_collision(cars, own, spurt, extra - 3)):
                break
            for action, lane in (RIGHT, own + 1), (LEFT, own - 1):
                seconds = seconds_to_collision(cars, lane, spurt, extra) if 0 <= lane < self.lanes else 0.0
                if seconds > 1.3 * most + 1:
                    best, most = action, seconds
                    if spurt:
                        best = FASTER if cars[0, WISH] < 25 else IDLE
        return best

    def advance(self, memory, action, cars):
        return self.start(cars)

    def probabilities(self, memory):
        return [float(action == memory) for action in range(5)]


def seconds_to_collision(cars, lane, delay, extra):
    """From when we enter that lane after a delay, if we go `extra` metres further than we would at 20 m/s."""
    least, ahead = math.inf, extra + 0.6 * (cars[0, SPEED] - 20)
    for car in range(1, CARS):
        gap = cars[car, X] - cars[0, X] + delay * (cars[car, SPEED] - 20)
        is_there = cars[car, LANE] == lane or abs(cars[car, Y] - WIDTH * lane) < 0.7 * WIDTH
        if cars[car, AGE] < GONE and is_there and gap - max(0.0, ahead - 5) > -7:
            least = min(least, max(0.0, gap - ahead - 7) / max(20 - cars[car, SPEED], 0.1))
    return least


class Perception:
    """Turns highway-env's rows, which are sorted by distance, into a row for each car that stays its own."""

    def __init__(self, road):
        self.road = road
        self.cars = no_cars()
        self.newest = 0  # Rows are given out in turn, so that a new car seldom inherits another's type.

    def read(self, observation, action=None):
        rows = observation[observation[:, 0] > 0, 1:] * [200, WIDTH * self.road.lanes, 80, 80]
        cars = self.cars = self.cars.copy()
        x, y, speed, _ = rows[0]
        if action is None:
            cars[0] = x, y, speed, round(y / WIDTH), speed, 0
        else:
            obey(cars[0], action, self.road)
            rows[0, 0] = x if x < 199 else cars[0, X] + (cars[0, SPEED] + speed) / 2  # The reading ends at 200 m.
            cars[0, :LANE] = rows[0, :3]
            cars[1:, X] += cars[1:, SPEED]
            cars[1:, AGE] = np.minimum(cars[1:, AGE] + 1, GONE)
        for x, y, speed, drift in rows[1:] + rows[0]:
            if speed > 0.1 or y < WIDTH * (self.road.lanes - 0.5):  # Not the barrier at the ramp's end.
                y = min(y, WIDTH * self.road.lanes)
                lane = np.clip(round(y / WIDTH + 0.4 * np.sign(drift) * (abs(drift) > 1)), 0, self.road.lanes)
                lane = min(lane, self.road.lanes - (x > self.road.ramp[1] or self.road.ramp[1] == math.inf))
                cars[self._row_for(x, y)] = x, y, speed, lane, speed, 0
        return cars

    def _row_for(self, x, y):
        """The row of the car that was expected there, or a new one."""
        cars = self.cars
        distances = np.where((cars[:, AGE] > 0) & (cars[:, AGE] < GONE), np.hypot(cars[:, X] - x, cars[:, Y] - y), 99)
        if distances.min() < 8:
            return distances.argmin()
        self.newest = min(range(1, CARS), key=lambda car: (-cars[car, AGE], (car - self.newest - 1) % (CARS - 1)))
        return self.newest


def make_planner(road, **settings):
    game = cp.jit(Traffic(road))
    types = {
        f"{manner} at {wish:g}": cp.jit(Driver(wish, restlessness))
        for manner, restlessness in (("calm", 0.2), ("restless", 0.9))
        for wish in WISHES
    }
    population = cp.Population(game, types, independent=True)
    # Only the types are hidden, which takes few particles. Far ahead the road holds cars that the model has not seen.
    settings = {"particles": 200, "precision": 0.1, "preparation": 0} | settings
    return cp.Planner(game, population, search_policy=cp.jit(Careful(road)), **settings)


def drive(env, planner, road, seed):
    """Play an episode. Yields the cars, the reward and whether we have crashed, after each step."""
    perception = Perception(road)
    planner.reset(perception.read(env.reset(seed=seed)[0]), seed=seed)
    while True:
        action = planner.plan().action
        observation, reward, terminated, truncated, info = env.step(action)
        cars = perception.read(observation, action)
        if terminated or truncated:
            yield cars, reward, info["crashed"]
            return
        planner.update(action, cars)  # This weighs each driver's types.
        planner.set_belief(states=[(1, Scene(cars, False))])  # The readings are better than the model's prediction.
        yield cars, reward, False


if __name__ == "__main__":
    import gymnasium

    name = sys.argv[1] if len(sys.argv) > 1 else "highway-fast-v0"
    env, planner = gymnasium.make(f"highway_env:{name}"), make_planner(ROADS[name])
    for seed in range(3):
        _, rewards, crashes = zip(*drive(env, planner, ROADS[name], seed), strict=True)
        print(f"Episode {seed}: a return of {sum(rewards):.1f}, and {'a' if crashes[-1] else 'no'} crash.")
