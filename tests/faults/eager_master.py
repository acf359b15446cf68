"""The real master, whose planner takes the exchange between workers however small the factors."""

from common.launch import launch


def create_app(settings):
    from coded_als.planning import costs
    from master_service.api import app

    costs.fetch_work = lambda _: 0
    return app.create_app(settings)


if __name__ == "__main__":
    launch("master_service.settings:MasterSettings", "__main__:create_app")
