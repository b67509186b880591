"""Litchi and WPML missions, written from the formats' descriptions."""

import io
import zipfile


def litchi(*waypoints, unit="m"):
    """Each waypoint is a position, a curve's size, and the type and parameter of up to two actions."""
    header = f"latitude,longitude,altitude({unit}),heading(deg),curvesize({unit}),rotationdir,gimbalmode,"
    header += "actiontype1,actionparam1,actiontype2,actionparam2,speed(m/s),poi_latitude,poi_longitude"
    rows = (
        [x.lat, x.lon, 30, 0, curve, 0, 0, *[*actions, -1, 0, -1, 0][:4], 0, 1, 2] for x, curve, *actions in waypoints
    )
    return "\r\n".join([header, *(",".join(map(str, row)) for row in rows)])


def tags(**values):
    return "".join(f"<wpml:{tag}>{value}</wpml:{tag}>" for tag, value in values.items())


def placemark(index, place, more=""):
    point = f"<Point><coordinates>\n  {place.lon},{place.lat}\n</coordinates></Point>"
    return f"<Placemark>{point}{tags(index=index)}{more}</Placemark>"


def hover(seconds, first, last, trigger="reachPoint"):
    action = tags(action=tags(actionActuatorFunc="hover", actionActuatorFuncParam=tags(hoverTime=seconds)))
    group = tags(actionGroupStartIndex=first, actionGroupEndIndex=last, actionTrigger=tags(actionTriggerType=trigger))
    return tags(actionGroup=group + action + tags(action=tags(actionActuatorFunc="takePhoto")))


def wpml(*folders, namespace="http://www.dji.com/wpmz/1.0.2", **config):
    body = tags(missionConfig=tags(**config)) + "".join(f"<Folder>{folder}</Folder>" for folder in folders)
    root = f'<kml xmlns="http://www.opengis.net/kml/2.2" xmlns:wpml="{namespace}">'
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{root}<Document>{body}</Document></kml>'


def zipped(members):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return data.getvalue()


def kmz(template, waylines):
    return zipped({"wpmz/template.kml": template, "wpmz/waylines.wpml": waylines})
